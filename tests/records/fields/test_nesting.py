"""An element's parents under --each, and pick()."""

import json
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bottomk.errors import ConfigError
from bottomk.records.formats.decoders import Formats
from scripts.fuzz.schema_targets import avro_bytes
from tests.support.expressions import Counted, computed, estimates
from tests.support.file_commands import counts, written
from tests.support.serialisers import avro_record

ORDERS = {
    "orders": [
        {"shop": "north", "at": "2026-01-05T10:15:00Z", "items": [{"sku": "a"}, {"sku": "b"}]},
        {"shop": "empty", "at": "2026-01-05T10:15:00Z", "items": []},
        {"shop": "south", "at": "2026-01-05T11:15:00Z", "items": [{"sku": "c"}]},
    ]
}
BY_SHOP = {"each": "orders.items", "key": "orders.items.sku", "group_by": "orders.shop"}


def attributes(**pairs):
    return [{"key": key, "value": {"text": value}} for key, value in pairs.items()]


def test_a_group_and_a_time_come_from_the_parent():
    counted = Counted([ORDERS], window="1h", time_field="orders.at", **BY_SHOP)
    assert counted.cells() == {"north 2026-01-05T10:00:00Z": 2, "south 2026-01-05T11:00:00Z": 1}
    assert counted.warnings() == []


def test_a_key_and_a_condition_come_from_the_same_parent():
    counted = Counted([ORDERS], each="orders.items", key="orders.at", where="orders.shop == south")
    assert (counted.cells(), counted.warnings()) == ({"": 1}, [])


def test_each_level_gives_its_own_parent_whether_it_is_an_array_or_not():
    rng, records, expected = random.Random(0), [], []

    def some(make):
        if rng.random() < 0.3:
            return make()
        return [make() if rng.random() < 0.9 else None for _ in range(rng.randrange(4))]

    def level(name, inner):
        return lambda: {
            "id": f"{name}{rng.randrange(10**6)}",
            **({inner[0]: some(inner[1])} if inner else {}),
        }

    def listed(value):
        return filter(None, value if isinstance(value, list) else [value])

    for _ in range(200):
        records.append(
            record := level("r", ("a", level("a", ("b", level("b", ("c", level("c", None)))))))()
        )
        expected += [
            record["id"] + a["id"] + b["id"] + c["id"]
            for a in listed(record["a"])
            for b in listed(a["b"])
            for c in listed(b["c"])
        ]
    assert len(expected) > 200
    assert computed("concat(id, a.id, a.b.id, a.b.c.id)", records, each="a.b.c") == expected


def test_an_index_chooses_a_parent_and_an_array_in_a_parent_stays_one():
    record = {"o": [{"t": [1, 2], "i": [1]}, {"t": [3], "i": [2, 3]}]}
    assert computed("o.t", [record], each="o.i") == [["1", "2"], ["3"], ["3"]]
    assert computed("o[0].t[1]", [record], each="o.i") == ["2", "2", "2"]
    assert computed("o.t[-1]", [record], each="own", fields={"own": "o.i"}) == ["2", "3", "3"]


def test_names_that_hold_dots_have_no_parents(tmp_path):
    assert computed("o.shop", [{"o.shop": "x", "o.i": [1, 2]}], each="o.i") == ["x", "x"]
    path = written(tmp_path / "t.csv", 'o.shop,o.i\nx,"[1,2]"\n')
    results = counts(path, "--each", "o.i", "--key", "o.i", "--where", "o.shop == x")
    assert estimates(results) == {"": 2}


def test_parents_in_avro_parquet_and_a_cell(tmp_path):
    item = avro_record("Item", sku="string")
    order = avro_record("Order", shop="string", items={"type": "array", "items": item})
    schema = avro_record("Orders", orders={"type": "array", "items": order})
    formats = Formats("avro", schema=str(written(tmp_path / "o.avsc", json.dumps(schema))))
    expected = {"north": 2, "south": 1}
    assert Counted([avro_bytes(schema, ORDERS)], formats, **BY_SHOP).cells() == expected
    pq.write_table(pa.Table.from_pylist([{"d": ORDERS}]), tmp_path / "o.parquet")
    cell = json.dumps(ORDERS).replace('"', '""')
    options = [
        "--each",
        "d.orders.items",
        "--key",
        "d.orders.items.sku",
        "--group-by",
        "d.orders.shop",
    ]
    for path in tmp_path / "o.parquet", written(tmp_path / "o.csv", f'n,d\n1,"{cell}"\n'):
        assert estimates(counts(path, *options)) == expected


def test_a_parent_too_large_to_repeat_rejects_its_record():
    large = {"o": [{"t": list(range(100)), "i": list(range(100))}] * 11}
    counted = Counted([large, {"o": [{"t": [-1], "i": [1, 2]}]}], each="o.i", key="o.t")
    assert counted.cells() == {"": 1}
    assert counted.rejected == {0: "key field 'o.t' is too large to repeat for every element"}


def test_an_earlier_app_keeps_the_array_of_all_parents_and_warns_if_there_are_any():
    options = {"each": "orders.items", "key": "orders.items.sku", "where": "orders.shop == south"}
    assert Counted([ORDERS], **options).cells() == {"": 1}
    counted = Counted([ORDERS], legacy=True, **options)
    assert counted.cells() == {"": 3}
    (warning,) = counted.warnings()
    assert "'orders.shop' under --each is an array" in warning
    assert Counted([{"orders": ORDERS["orders"][2]}], legacy=True, **options).warnings() == []


@pytest.mark.parametrize(
    ("value", "picked"),
    [
        (attributes(page="/a", user="u1"), "u1"),
        (attributes(user="u1") + attributes(user="u2"), "u1"),
        ([None, 5, {"key": ["user"]}, {"key": {}}, *attributes(user=7)], "7"),
        (attributes(user="u1")[0], "u1"),
        (json.dumps(attributes(user="ø")), "ø"),
        (attributes(User="u1"), ""),
        ([], ""),
        (None, ""),
    ],
)
def test_pick_gives_the_first_element_with_that_text(value, picked):
    # A number too large for the kernel sends the second record to the library.
    records = [{"list": value}, {"list": value, "n": 1e300}, {"list": attributes(user="last")}]
    source = "pick(list, 'key', 'user').value.text"
    assert computed(source, records) == [picked, picked, "last"]
    derived = {"own": "pick(list, 'key', 'user')"}
    assert computed("own.value.text", records, fields=derived) == [picked, picked, "last"]


def test_pick_by_a_path_or_a_number_and_inside_a_pick():
    record = {"l": [{"k": {"id": 1.0}, "m": attributes(a="x")}, {"k": {"id": 2}}]}
    assert computed("pick(pick(l, 'k.id', 1).m, 'key', 'a').value.text", [record]) == ["x"]
    assert computed("whole(pick(l, 'k.id', '2'))", [record]) == ['{"k":{"id":2}}']


def test_the_shape_of_opentelemetry():
    def resource(service, *users):
        logs = [{"attributes": attributes(page="/", user=user)} for user in users]
        return {"resource": {"attributes": attributes(service=service)}, "scopes": [{"logs": logs}]}

    record = {"all": [resource("cart", 1), resource("search", 2, 3, 3)]}
    fields = {
        "service": "pick(all.resource.attributes, 'key', 'service').value.text",
        "user": "pick(all.scopes.logs.attributes, 'key', 'user').value.text",
    }
    counted = Counted(
        [record], each="all.scopes.logs", key="user", group_by="service", fields=fields
    )
    assert (counted.cells(), counted.warnings()) == ({"cart": 1, "search": 2}, [])


def test_a_text_that_no_element_has_is_reported():
    counted = Counted(
        [{"l": attributes(user=1)}], key="u", field="u=pick(l, 'key', 'usr').value.text"
    )
    with pytest.raises(ConfigError, match=r"l\[key=usr\].value.text.*'u exists'"):
        counted.warnings()


def test_an_array_as_a_group_or_a_time_names_the_remedies():
    for options in {"group_by": "a"}, {"window": "1h", "time_field": "a"}:
        (cause,) = Counted([{"u": 1, "a": [1]}], key="u", **options).rejected.values()
        assert "--each" in cause
        assert "a[0]" in cause

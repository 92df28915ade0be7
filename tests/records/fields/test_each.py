"""--each, and the warnings about fields that do not fit the data."""

import numpy as np
import pytest

from bottomk.counting.cells.totals import Totals
from bottomk.errors import ConfigError
from bottomk.records.payloads import Message
from tests.support.expressions import Counted, computed

ORDERS = [
    {"user": 1, "items": [{"sku": "a", "type": "book"}, {"sku": "b", "type": "toy"}, {"n": 1}]},
    {"user": 2, "items": [{"sku": "c", "type": "toy"}]},
    {"user": 3, "items": []},
]


@pytest.mark.parametrize(
    ("items", "events"),
    [
        ([{"a": 1}, None, {}, {"a": [2, 3]}, 4], ["1", "", ["2", "3"], ""]),
        ({"a": 1}, ["1"]),
        ('[{"a": 1}, {"a": 2}]', ["1", "2"]),
        ([{"a": 2**64 + 1}], [str(2**64 + 1)]),
        (None, []),
        ("", []),
    ],
)
def test_the_events_of_a_value(items, events):
    assert computed("items.a", [{"items": items}], each="items") == events


def test_only_paths_that_begin_with_the_array_mean_the_element():
    document = {"item": [{"a": 1}, {"a": 2}], "items": "x"}
    assert computed("concat(item.a, items)", [document], each="item") == ["1x", "2x"]


def test_under_the_whole_value_only_metadata_is_outside_the_element():
    message = Message(b'[{"a": 1, "b": 2}, {"a": 3, "b": 4}]', key=b"k")
    assert computed("concat(a, @value.b, @key)", [message], each="@value") == ["12k", "34k"]


def test_an_index_right_after_the_array_is_in_the_element():
    assert computed("pairs[-1]", [{"pairs": [[1, 2], [3, 4]]}], each="pairs") == ["2", "4"]
    assert computed("@value[0]", [[[1, 2], "[3]"]], each="@value") == ["1", "3"]


def test_lines_and_packed_keys_are_elements():
    options = {"each": "@value", "where": "@value > 1"}
    assert Counted([b"1\n2\n3\n", b"4", b""], "text", **options).cells() == {"": 3}
    assert Counted([np.arange(4, dtype="<u8").tobytes()], "u64", **options).cells() == {"": 2}


def test_the_array_may_be_a_derived_field():
    documents = [{"new": [{"a": 1}], "old": [{"a": 2}]}, {"old": [{"a": 3}, {"a": 4}]}, {}]
    options = {"each": "rows", "fields": {"rows": "coalesce(new, old)"}}
    assert computed("rows.a", documents, **options) == ["1", "3", "4"]


def test_totals_and_causes_are_by_record():
    values = [*ORDERS, {"items": [{"sku": "d"}, {"sku": {}}]}, b'{"items":[{"sku":"e"}]}{}', None]
    counted = Counted(values, each="items", key="items.sku")
    assert counted.cells() == {"": 5}
    assert counted.rejected == {3: "key field 'items.sku' is an object"}
    assert counted.totals == Totals(read=6, counted=4, skipped=2, rejected=1)


def test_an_element_is_late_as_a_record_of_its_own_would_be():
    batch = [{"u": 1, "at": "2026-01-05T10:05"}, {"u": 2, "at": "2026-01-05T10:00"}]
    options = {"key": "u", "window": "1m", "grace": "0s", "time_field": "at"}
    counted = Counted([batch], each="@value", **options)
    on_time = {"2026-01-05T10:00:00Z": 0, "2026-01-05T10:05:00Z": 1}
    assert counted.cells() == Counted(batch, **options).cells() == on_time
    assert counted.totals.late == 1


def test_counters_do_not_share_a_time_by_its_name_alone():
    counters = {
        "sent": {"field": "t=sent"},
        "seen": {"fields": {"t": "items.seen"}, "each": "items"},
        "by_item": {"field": "t=sent", "each": "items", "key": "items.seen"},
    }
    document = {"u": 1, "sent": "2026-01-07", "items": [{"seen": f"2026-01-0{n}"} for n in (5, 6)]}
    counted = Counted([document], counters=counters, key="u", window="1d", time_field="t")
    assert counted.cells("sent") == {"2026-01-07T00:00:00Z": 1}
    assert counted.cells("seen") == {"2026-01-05T00:00:00Z": 1, "2026-01-06T00:00:00Z": 1}
    assert counted.cells("by_item") == {"2026-01-07T00:00:00Z": 2}


def test_an_overlap_between_groups_of_a_derived_field_of_the_elements():
    counters = {"users": {"key": "user", "each": "items", "group_by": "kind"}}
    overlaps = {"both": {"a": "users", "a_group": {"kind": "toy!"}, "b_group": {"kind": "book!"}}}
    counted = Counted(ORDERS, "json", counters, overlaps, field="kind=concat(items.type, '!')")
    (overlap,) = (each for each in counted.results if each["type"] == "overlap")
    assert [overlap[name]["estimate"] for name in ("intersection", "only_a", "only_b")] == [1, 1, 0]


def test_a_value_too_large_to_repeat_rejects_its_record():
    large = {"a": list(range(1000)), "b": list(range(1000))}
    counted = Counted([large, {"a": [1, 2], "b": [-1, -2]}], each="a", key="b")
    assert counted.cells() == {"": 2}
    assert counted.rejected == {0: "key field 'b' is too large to repeat for every element"}


def test_a_condition_on_the_keys_array_keeps_its_meaning_and_warns_once():
    counted = Counted(ORDERS, key="items.sku", where="items.type == book")
    assert counted.cells() == {"": 2}
    (warning,) = counted.warnings()
    assert warning.endswith("add --each items")
    assert counted.warnings() == []
    assert Counted(ORDERS, key="user", where="items.type == book").warnings() == []
    assert Counted(ORDERS, key="items.sku", where="items.type == a", each="items").warnings() == []


def test_the_shared_array_may_be_the_record_but_two_arrays_are_not_shared():
    (warning,) = Counted([ORDERS[0]["items"]], key="sku", where="type == book").warnings()
    assert warning.endswith("add --each @value")
    assert Counted([{"a": [1, 2], "b": [1, 2]}], key="a", where="b == 1").warnings() == []


def test_a_value_that_is_no_time_gets_a_warning():
    (warning,) = Counted(
        [{"u": 1, "at": "05/01/2026"}], key="u", where="at > 2026-01-01"
    ).warnings()
    assert "--time-format dmy" in warning
    (warning,) = Counted([{"u": 1, "at": 20458}], key="u", where="at > 2026-01-01").warnings()
    assert "read as a time on 1970-01-01" in warning


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": "items[0]"}, r"key field 'items\[0\]' is an object; .*whole"),
        ({"key": "items"}, "is an array of arrays or objects; add --each items"),
        ({"key": "items.skuu", "each": "items"}, "did you mean 'items.sku'"),
        ({"key": "itms.sku", "each": "itms"}, "did you mean 'items.sku'"),
        ({"key": "k", "field": "k=lower(usr)"}, "key field 'usr'; did you mean 'user'"),
        ({"key": "lower(user)"}, "a function needs --field"),
    ],
)
def test_a_key_that_cannot_be_counted_is_explained(options, message):
    with pytest.raises(ConfigError, match=message):
        Counted(ORDERS, **options).warnings()


def test_empty_arrays_are_no_mistake():
    for options in ({"key": "items.sku", "each": "items"}, {"key": "items[0]"}):
        assert Counted([{"items": []}], **options).warnings() == []

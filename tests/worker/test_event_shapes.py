"""Events as they really come give the same counts through `count` and through `run`."""

import gzip
import json
from typing import Any, NamedTuple

import pytest

from scripts.rig import Record
from tests.support.expressions import estimates
from tests.support.file_commands import counts, written


class Case(NamedTuple):
    records: list[Any]
    options: dict[str, Any]
    cells: dict[str, int]

    @property
    def values(self):
        return [r if isinstance(r, bytes) else json.dumps(r).encode() for r in self.records]


def rows(names, *tuples):
    return [dict(zip(names.split(), values, strict=False)) for values in tuples]


HOURLY = {"window": "1h", "grace": "1d"}
CASES = {
    "items": Case(
        [{"items": rows("sku type", ("a", "book"), ("b", "toy"), ("c", "toy"))}],
        {"each": "items", "key": "items.sku", "where": "items.type == book"},
        {"": 1},
    ),
    "batches": Case(
        rows(
            "app batch",
            ("ios", rows("u at", (1, "2026-01-05T10:59:00Z"), (2, "2026-01-05T11:01:00Z"))),
            ("ios", rows("u at", (3, "2026-01-05T11:02:00Z"))),
            ("web", []),
        ),
        {"each": "batch", "key": "batch.u", "group_by": "app", "time_field": "batch.at", **HOURLY},
        {"ios 2026-01-05T10:00:00Z": 1, "ios 2026-01-05T11:00:00Z": 2},
    ),
    "array": Case(
        [rows("u c", (1, "DK"), (2, "SE"), (3, "SE"))],
        {"each": "@value", "key": "u", "group_by": "c"},
        {"DK": 1, "SE": 2},
    ),
    "index": Case(
        [{"ips": ips} for ips in (["192.0.2.1", "192.0.2.9"], ["192.0.2.2", "192.0.2.9"], [])],
        {"key": "ips[0]"},
        {"": 2},
    ),
    "coalesce": Case(
        [*rows("user anon", ("u1", "a1"), ("u1", "a2"), (None, "a3"), ()), {"anon": "a4"}],
        {"field": "who=coalesce(user, anon)", "key": "who"},
        {"": 3},
    ),
    "inner_json": Case(
        [{"message": text} for text in ('{"user":7}', '{"user":8}', "started")],
        {"key": "message.user"},
        {"": 2},
    ),
    "ip": Case(
        [
            {"a": a}
            for a in ("2001:db8::1", "2001:0DB8:0:0:0:0:0:1", "::ffff:192.0.2.1", "192.0.2.1")
        ],
        {"field": "host=ip(a)", "key": "host"},
        {"": 2},
    ),
    "nfc": Case([{"n": "René"}, {"n": "Rene\u0301"}], {"field": "n=nfc(n)", "key": "n"}, {"": 1}),
    "logic": Case(
        rows(
            "u type agent price",
            (1, "buy", "Firefox"),
            (2, "view", "Safari", 200),
            (3, "buy", "somebot/2"),
            (4, "view", "Safari"),
            (5, "buy"),
        ),
        {"key": "u", "where": "(type == buy or price > 100) and not agent like '%bot%'"},
        {"": 2},
    ),
    "extract": Case(
        rows("u p", (1, "/shop/1"), (2, "/shop/2?x"), (1, "/help/a"), (3, "/static/a.css")),
        {
            "key": "u",
            "field": r"area=extract(p, '^/(\w+)')",
            "group_by": "area",
            "where": r"not p matches '\.css$'",
        },
        {"shop": 2, "help": 1},
    ),
    "instants": Case(
        rows(
            "u at",
            (1, "2026-01-05T10:30:00+02:00"),
            (2, "2026-01-05 09:30:00"),
            (3, "2026-01-05T04:30:00-05:00"),
            (4, 1767605400),
        ),
        {"key": "u", "where": "at >= '2026-01-05T09:00:00Z'"},
        {"": 3},
    ),
    "flags": Case(
        rows("u paid", (1, "True"), (2, "TRUE"), (3, "False"), (4, "true")),
        {"key": "u", "where": "paid == true"},
        {"": 3},
    ),
    "date_and_time": Case(
        rows("u day clock", (1, "2026-01-05", "10:15"), (2, "2026-01-05", "11:15")),
        {"key": "u", "field": "at=concat(day, ' ', clock)", "time_field": "at", **HOURLY},
        {"2026-01-05T10:00:00Z": 1, "2026-01-05T11:00:00Z": 1},
    ),
    "whole": Case(
        [{"w": w} for w in ({"x": 1, "y": 2}, {"y": 2, "x": 1}, ["a", "b"], ["b", "a"])]
        + [b'{"w":["a","b"]}'],
        {"field": "k=whole(w)", "key": "k"},
        {"": 3},
    ),
    "null_part": Case(
        rows("a b", ("p", "x"), ("q", None), ("q",), ("p", "y")),
        {"field": "part=coalesce(b, '-')", "key": ["a", "part"]},
        {"": 3},
    ),
    "junk": Case(
        [
            *rows("u x", (1, float("nan")), (2, float("-inf")), (3, "cut \ud83d"), (float("nan"),)),
            '{"u":4,"x":"Köln"}'.encode("latin-1"),
        ],
        {"key": "u"},
        {"": 4},
    ),
    "documents": Case(
        [b'{"u":1}\n{"u":2}\n', b'{"u":3}{"u":4}', b'\xef\xbb\xbf{"u":5}', b'{"u":7}{"u":'],
        {"key": "u"},
        {"": 5},
    ),
}
ON_A_TOPIC = CASES | {"gzip": Case([gzip.compress(b'{"u":6}')], {"key": "u"}, {"": 1})}


def flags(options):
    return [
        word
        for name, values in options.items()
        for value in (values if isinstance(values, list) else [values])
        for word in (f"--{name.replace('_', '-')}", value)
    ]


@pytest.mark.parametrize("name", CASES)
def test_count(tmp_path, name):
    case = CASES[name]
    path = written(tmp_path / "events.jsonl", b"\n".join(case.values))
    assert estimates(counts(path, *flags(case.options))) == case.cells


@pytest.mark.parametrize("name", ["flags", "date_and_time", "extract", "ip"])
def test_count_a_table(tmp_path, name):
    case = CASES[name]
    lines = [case.records[0], *(record.values() for record in case.records)]
    path = written(tmp_path / "events.csv", "\n".join(",".join(map(str, row)) for row in lines))
    assert estimates(counts(path, *flags(case.options))) == case.cells


def test_a_fields_table_serves_every_counter_and_a_flag_wins(tmp_path):
    path = written(tmp_path / "events.jsonl", b"\n".join(CASES["coalesce"].values))
    tables = (
        '[fields]\nwho = "coalesce(user, anon)"\n[counters.a]\n[counters.b.fields]\nwho = "user"'
    )
    arguments = path, "--key", "who", "--config", written(tmp_path / "app.toml", tables)
    assert [each["estimate"] for each in counts(*arguments)] == [3, 1]
    assert [each["estimate"] for each in counts(*arguments, "--field", "who=anon")] == [4, 1]


def test_run(app, tmp_path):
    lines = []
    for name, case in ON_A_TOPIC.items():
        where = " and ".join(filter(None, [f"@key == {name}", case.options.get("where")]))
        settings = (case.options | {"where": where}).items()
        lines += [
            f"[counters.{name}]",
            *(f"{key} = {json.dumps(value)}" for key, value in settings),
        ]
    app.send(Record(v, name.encode()) for name, case in ON_A_TOPIC.items() for v in case.values)
    letters = f"dead-{app.topic}"
    app.run("--config", written(tmp_path / "app.toml", "\n".join(lines)), "--dead-letter", letters)
    results = app.results()
    assert {
        name: estimates(each for each in results if each["counter"] == name) for name in ON_A_TOPIC
    } == {name: case.cells for name, case in ON_A_TOPIC.items()}
    assert app.status()["read"] == sum(len(case.records) for case in ON_A_TOPIC.values())
    assert [message.value() for message in app.kafka.read(letters)] == [b'{"u":7}{"u":']

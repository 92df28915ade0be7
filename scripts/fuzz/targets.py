"""What must hold for any bytes. Each check raises if it does not."""

import gzip
from collections.abc import Callable

from bottomk.counting.plan.options import make_plan
from bottomk.counting.stages.offline import OfflineCount
from bottomk.errors import ConfigError
from bottomk.records.fields.parser import parse_value
from bottomk.records.fields.tree import spelled
from bottomk.records.formats.compression import zstd
from bottomk.records.formats.decoders import Formats
from bottomk.records.formats.json_format import pack_json, parse_json, scan_json
from scripts.fuzz import format_targets, schema_targets
from tests.support.columns import decode, field_paths, table

_DOCUMENTS = [
    b'{"a":[{"a":1,"b":[2.50,"x\\n"]},null,{"b":"\xc3\xb8"}],"b":"{\\"a\\":[1e2]}","c":NaN}',
    b'{"a":{"b":"2026-01-05T10:00:00.0001+01:00"},"b":"::ffff:192.0.2.1","a[0]":true}',
    b'[ {"a":"\\ud83d"} , [1,[2]] , -18446744073709551617 ]',
    b'{"a":["a,]","\\"",12.5],"b":-7} {"a":[]}',
]
_EXPRESSIONS = [
    b"(a == buy or b > 1.5) and not a.b like '%b_t\\%'",
    b"coalesce(a[-1].b, concat(lower(b), ' ', trim(nfc(\"c\"))), 'it''s')",
    b"net(ip(b), 24) not in (a, 'b', 3) or whole(a) exists",
    b"extract(a.b, '^(\\w+)') matches \"x|y\" and a.b >= 2026-01-05T09:00Z",
]
_FIELD_SETS = [
    ["a", "b.a"],
    ["a.b", "@value"],
    ["a[0]", "a[-1].b", "a[-2]", "[1][-1]"],
    ["a.[].a", "a.[].b[1]"],
    ["[].a", "b.{}"],
]


def check_expression(data: bytes) -> None:
    """Any text is refused with our error, or can be stored, read back and counted with."""
    source = data.decode(errors="surrogateescape")
    try:
        stored = spelled(parse_value(source, "k"))
    except ConfigError:
        return
    assert spelled(parse_value(stored, "k", stored=True)) == stored
    for options in ({"null_value": "x"}, {"each": "a"}):
        try:
            plan = make_plan({"fields": {"k": source}, "key": "k", "k": 100, **options})
        except ConfigError as error:
            if "limit" not in str(error):
                raise
            return
        if not any(field.is_metadata for field in plan.fields):
            count = OfflineCount(plan)
            count.add(decode(Formats(), _DOCUMENTS, *plan.fields), now_ms=0)
            assert count.totals.read == len(_DOCUMENTS)


def check_json(data: bytes) -> None:
    """The kernels read and reject exactly what the Python parsers do."""
    values = [b"1", data, b"{}"]
    for fields in (field_paths(*each) for each in _FIELD_SETS):
        scanned, parsed = scan_json(pack_json(values), fields), parse_json(values, fields)
        assert (table(scanned), scanned.rejected) == (table(parsed), parsed.rejected), fields


def check_value(data: bytes) -> None:
    """Any Kafka value gives a row or more, is rejected whole if at all, and spares the others."""
    records = decode(Formats(), [b'{"b":1}', data, b'{"b":2}'], "b", "a.[]", "a.{}")
    first, *own, last = table(records)["b"]
    assert (first, last) == ("1", "2")
    assert own
    assert sorted(records.rejected) in ([], list(range(1, len(own) + 1)))
    records.field_names()


TARGETS: dict[str, tuple[Callable[[bytes], None], list[bytes]]] = {
    "expression": (check_expression, _EXPRESSIONS),
    "json": (check_json, _DOCUMENTS),
    **format_targets.TARGETS,
    **schema_targets.TARGETS,
    "value": (
        check_value,
        [
            *_DOCUMENTS,
            gzip.compress(_DOCUMENTS[3], compresslevel=0),
            zstd.compress(_DOCUMENTS[3]),
            '{"b":3}'.encode("utf-16"),
        ],
    ),
}

"""Fields of JSON records, and the causes of rejection."""

import json
import random

import orjson
import pytest

from bottomk.records.fields.json_text import read_documents
from bottomk.records.formats import json_format
from bottomk.records.formats.decoders import Formats
from bottomk.records.formats.json_format import MAX_DEPTH
from tests.support.columns import decode, read, table


@pytest.mark.parametrize(
    ("document", "found"),
    [
        ({"a": {"b": 1}}, "1"),
        ({"a.b": 2}, "2"),
        ({"a.b": 2, "a": {"b": 1}}, "1"),
        ({"a.b": 2, "a": {"b": None}}, "2"),
        ({"a": [{"b": 1}, {"b": [2, 3]}, 4]}, ["1", "2", "3"]),
        ({"a": {"b": {"c": 1}}}, {"an object"}),
        ({"a": 1, "b": 2}, ""),
        ({"x": {"a": {"b": 1}}, "A": {"b": 1}}, ""),
        ([{"a": {"b": 1}}, {"a": {"b": 2}}], ["1", "2"]),
    ],
)
def test_a_dotted_path(document, found):
    assert read(Formats(), [json.dumps(document).encode()], "a.b") == [found]


def test_the_last_of_a_repeated_name_counts():
    values = [b'{"a": {"b": 1, "b": 2}}', b'{"a": {"b": 1}, "a": {}}']
    assert read(Formats(), values, "a.b") == ["2", ""]


def nested(depth, key=b"1"):
    return b'{"id": %s, "x": %s}' % (key, b"[" * (depth - 1) + b"]" * (depth - 1))


def test_nesting_up_to_the_limit_is_read():
    assert read(Formats(), [nested(MAX_DEPTH)], "id") == ["1"]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (b'{"id": 1', "not JSON: "),
        (b'{"id": 1}, {"id": 2}', "at character 10"),
        (b'{"id": 1} {"id": 2', "at character 19"),
        (b"2026-01-05", "at character 5"),
        (b'{"id": 1, "x": NaN, y}', "at character 21"),
        (b'{"id": 1, \xff}', "not JSON: its text is not UTF-8"),
        (b'{"id": "\xff"}', "field 'id' holds text that is not UTF-8"),
        (b'{"id": ["a", "\\ud83d"]}', "field 'id' holds text that is not UTF-8"),
        (nested(MAX_DEPTH + 1), "JSON nested past the depth limit of 1,024 levels"),
        (b"[" * 1_000_000 + b"]" * 1_000_000, "past the depth limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_record_has_a_cause_and_spares_its_neighbours(value, cause):
    records = decode(Formats(), [b'{"id": 7}', value, b'{"id": 8}'], "id")
    assert (table(records), list(records.rejected)) == ({"id": ["7", "", "8"]}, [1])
    assert cause in records.rejected[1]


def test_a_long_integer_in_a_deep_record_is_never_rounded():
    records = decode(Formats(), [nested(MAX_DEPTH, b"%d" % (2**64 + 1))], "id")
    # How deep the exact reader can go depends on the version of Python.
    assert (table(records)["id"], records.rejected) in [
        ([str(2**64 + 1)], {}),
        ([""], {0: "JSON that is too deep or too long to read exactly"}),
    ]


def test_a_refusal_that_is_taken_as_final_is_one_that_python_shares():
    pieces = [*'{}[]":, \n\0\ufeff\\-.e01aé', '"a"', "NaN", "Infinity", "true", "nul", "\\ud800"]
    choices, finals = random.Random(0).choices, 0
    for number in range(20_000):
        value = "".join(choices(pieces, k=1 + number % 6)).encode()
        try:
            orjson.loads(value)
        except orjson.JSONDecodeError as refusal:
            if value.strip() and json_format._is_final(refusal):
                finals += 1
                with pytest.raises(json.JSONDecodeError):
                    read_documents(value)
    assert finals > 5000

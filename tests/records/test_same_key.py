"""What is the same key, from a record's bytes to a count."""

import json

import numpy as np
import pytest

from bottomk.counting.plan.options import make_plan
from bottomk.counting.stages.offline import OfflineCount
from bottomk.records.formats.decoders import Formats
from tests.support.columns import decode


class Count:
    def __init__(self, **options):
        self._plan = make_plan(options)
        self._count = OfflineCount(self._plan)
        self.rejected = {}

    def add(self, format_name, *values):
        records = decode(Formats(format_name), values, *self._plan.fields)
        self.rejected = self._count.add(records, now_ms=0)
        return self

    def add_json(self, *documents):
        return self.add("json", *(json.dumps(each).encode() for each in documents))

    @property
    def by_group(self):
        return {tuple(each["group"].values()): each["estimate"] for each in self._count.results(0)}

    @property
    def distinct(self):
        return self.by_group[()]

    @property
    def skipped(self):
        return self._count.totals.skipped


def packed(*keys):
    return np.array(keys, "<u8").tobytes()


@pytest.fixture(params=['{"id": %s}', '{"\\u0078": 0, "id": %s}'], ids=["scanner", "orjson"])
def count_literals(request):
    """Counts JSON literals as a field. An escape in a name keeps a record from the scanner."""

    def count(*literals, **options):
        values = [(request.param % literal).encode() for literal in literals]
        counted = Count(key="id", **options).add("json", *values)
        assert counted.rejected == {}
        return counted

    return count


@pytest.mark.parametrize(
    "literals",
    [
        ["42", '"42"', "42.0", "42.000", "4.2e1", "4200E-2", '"\\u0034\\u0032"'],
        ["0", "-0", "0.0", "-0.0", "0e5", '"0"'],
        ["-1", str(2**64 - 1), '"-1"', f'"{2**64 - 1}"'],
        [str(-(2**63)), str(2**63)],
        [str(2**53 + 1), f"{2**53 + 1}.0", f'"{2**53 + 1}"'],
        [str(10**30), "1e30", f'"{10**30}"'],
        ["1.5", "1.50", "15e-1", '"1.5"'],
        ["true", '"true"'],
        ['"ø😀"', '"\\u00f8\\ud83d\\ude00"'],
    ],
    ids=lambda literals: literals[0],
)
def test_spellings_of_one_key(count_literals, literals):
    assert count_literals(*literals).distinct == 1


@pytest.mark.parametrize(
    "literals",
    [
        ["42", '"042"', '"+42"', '"4 2"', '"42.0"', "-42"],
        ["0", '"-0"', '"00"', '"\\u0000"', '"\\u0000\\u0000"'],
        [str(2**53), str(2**53 + 1)],
        ["0", "1", str(2**64), str(2**64 + 1), str(10**70), str(10**70 + 1)],
        [str(2**63 - 1), str(-(2**63) - 1), str(-(2**63) - 2)],
        ["true", "1", "false", "0"],
        ['"ann"', '"Ann"', '" ann"', '"ann "', '" "'],
        ['"null"', '"NA"', '"None"'],
    ],
    ids=lambda literals: literals[1],
)
def test_different_keys(count_literals, literals):
    assert count_literals(*literals).distinct == len(literals)


@pytest.mark.parametrize(("key", "spelled"), [(42, b"42"), (2**64 - 1, b"-1")])
def test_json_text_and_packed_integers_are_one_key(key, spelled):
    count = Count().add("json", spelled, b'"%s"' % spelled).add("text", spelled)
    assert count.add("u64", packed(key)).distinct == 1
    assert count.add("u64", packed(key - 1)).distinct == 2


def test_no_key_is_skipped_and_counted():
    nothing = [b'{"id": null}', b"{}", b'{"id": ""}', b'{"id": []}', b"null", b"7", b"", None]
    count = Count(key="id").add("json", *nothing, b'{"id": 0}')
    assert (count.distinct, count.skipped, count.rejected) == (1, len(nothing), {})


def test_an_array_is_a_batch(count_literals):
    count = count_literals('[1, "2", 3.0, null, ""]', "2", f"[{2**64}, {2**64 + 1}]", "[null]")
    assert (count.distinct, count.skipped) == (5, 1)


def test_a_text_record_holds_a_key_a_line():
    count = Count().add("text", b"a\r\nb\n\nc\n", b"a", b"\xff", b"\xfe", b"\n")
    assert (count.distinct, count.skipped) == (5, 1)


def test_a_packed_record_holds_any_number_of_whole_keys():
    count = Count().add("u64", packed(0, 1), b"", packed(7) + b"\0", packed(1, 2))
    assert (count.distinct, count.skipped) == (3, 1)
    assert count.rejected == {2: "9 bytes are not a whole number of 8-byte keys"}


def test_what_cannot_be_a_key_rejects_its_record():
    count = Count(key="id").add_json({"id": {"a": 1}}, {"id": 1}, {"id": [2, [3]]})
    assert count.distinct == 1
    assert count.rejected == {
        0: "key field 'id' is an object",
        2: "key field 'id' is an array of arrays or objects",
    }


@pytest.mark.parametrize(
    ("pairs", "distinct"),
    [
        ([("ab", "c"), ("a", "bc")], 2),
        ([(1, 23), (12, 3), (23, 1), (1, 1), (2, 2)], 5),
        ([("a\0", "b"), ("a", "\0b")], 2),
        ([(42, "x"), ("42", "x"), (42.0, "x")], 1),
        ([("a", None), (None, "a"), ("a", ""), (["a"], None)], 0),
        ([([1, 2], "x"), (1, "x"), (2, ["x", "y"])], 3),
    ],
)
def test_composite_keys(pairs, distinct):
    count = Count(key=("a", "b")).add_json(*({"a": a, "b": b} for a, b in pairs))
    assert (count.distinct, count.rejected) == (distinct, {})


def test_a_composite_key_takes_at_most_one_array():
    count = Count(key=("a", "b")).add_json({"a": [1], "b": [2]})
    assert count.distinct == 0
    assert count.rejected[0].startswith("two key fields are arrays")


@pytest.mark.parametrize(
    ("steps", "keys", "distinct"),
    [
        ("trim", ["ann", " ann\t", "\u00a0ann\u2003", ["ann\n"], "Ann", "a nn"], 3),
        ("lower", ["ann", "ANN", "Øre", "øRE", ["ØRE"], " ann"], 3),
        ("trim,lower", [" Ann ", "ann", "\u00a0ANN"], 1),
        ("trim", [" 42 ", 42], 1),
        ("trim", [" ", "\u00a0"], 0),
    ],
)
def test_normalize(steps, keys, distinct):
    assert Count(normalize=steps).add_json(*keys).distinct == distinct


def test_null_values(count_literals):
    count = count_literals(
        '"NA"', "-1", '"-1"', "-1.0", '["NA", 1]', '"na"', null_value=("NA", "-1")
    )
    assert (count.distinct, count.skipped) == (2, 4)


def test_a_null_value_is_normalised_with_the_keys():
    count = Count(null_value="NA", normalize="trim,lower").add_json(" na ", "Na", "nan")
    assert (count.distinct, count.skipped) == (1, 2)


def test_null_values_among_packed_keys():
    assert Count(null_value=("0", "-1")).add("u64", packed(0, 1, 2**64 - 1, 2)).distinct == 2


def test_a_null_value_in_a_part_leaves_no_composite_key():
    count = Count(key=("a", "b"), null_value="NA").add_json({"a": 1, "b": "NA"}, {"a": 1, "b": 2})
    assert (count.distinct, count.skipped) == (1, 1)


def test_group_values_are_canonical_and_not_normalised():
    lands = [45, "45", 45.0, "DK", "dk", None, "", "NA"]
    count = Count(key="id", group_by="land", null_value="NA", normalize="lower")
    count.add_json(*({"id": number, "land": land} for number, land in enumerate(lands)))
    assert count.by_group == {("45",): 3, ("DK",): 1, ("dk",): 1, (None,): 3}


def test_conditions_choose_the_records_that_count():
    count = Count(key="id", where=("kind == buy", "price >= 10"))
    events = [(1, "buy", 10), (2, "buy", 9), (3, "view", 10), (4, "buy", None), (None, "buy", 11)]
    count.add_json(*({"id": user, "kind": kind, "price": price} for user, kind, price in events))
    assert (count.distinct, count.skipped) == (1, 1)

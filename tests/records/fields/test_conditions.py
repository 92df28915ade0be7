"""--where"""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bottomk.errors import ConfigError
from bottomk.records.fields.conditions import parse_condition
from bottomk.records.formats.decoders import Formats
from bottomk.sketch.hashing import hasher_for
from tests.support.columns import decode


def passes(source, values, null_values=()):
    condition = parse_condition(source)
    messages = [json.dumps({condition.field: value}).encode() for value in values]
    column = decode(Formats(), messages, condition.field).columns[condition.field]
    return condition.select(column, null_values, hasher_for(0)).tolist()


@pytest.mark.parametrize(
    ("source", "passing", "failing"),
    [
        ("x == buy", ["buy"], ["Buy", "buy ", None, ""]),
        ("x=buy", ["buy"], ["view"]),
        ("x != buy", ["view", 1, {"a": 1}], ["buy", None, ""]),
        ("x == 42", [42, "42", 42.0, "42.0", "4.2e1"], [43, "042", "+42"]),
        ("x == '42'", [42, "42", 42.0], ["42.0"]),
        ("x == 007", ["007"], [7]),
        ("x == true", [True, "true"], [1, False]),
        (f"x == {2**64 + 1}", [2**64 + 1], [2**64, 1]),
        ("x == 'a b, (c)'", ["a b, (c)"], ["a"]),
        (r'x == "\"\u00f8\n"', ['"ø\n'], ["ø"]),
        ("x == 'null'", ["null"], [None]),
        ("x < 10", [9, "9", -11, 9.99], [10, 100, "a", True, None]),
        ("x <= 1.5", [1.5, 1], [1.51]),
        (f"x > {2**53}", [2**53 + 1], [2**53]),
        ("x >= -1e3", [-1000, 0], [-1000.5]),
        ("x >= 2026-01-05", ["2026-01-05", "2026-01-05T10:00"], ["2026-01-04T23:59", None]),
        ("x < '10'", ["1"], [9, None]),
        ("x in (DK, 'S E', 3)", ["DK", "S E", 3.0], ["SE", None]),
        ("x IN [DK]", ["DK"], ["SE"]),
        ("x not in (DK, SE)", ["NO"], ["DK", "SE", None]),
        ("x exists", [0, False, " ", {}, [None, 1]], [None, "", [], [None]]),
        ("x missing", [None, "", []], [0, {}]),
        ("x == a", [["b", "a"]], [["b"], []]),
        ("x != a", [["b"]], [["b", "a"], []]),
        ("x > 5", [[1, 6]], [[1, 5]]),
        ("'user id' == 1", [1], [2]),
    ],
)
def test_what_passes(source, passing, failing):
    assert passes(source, passing + failing) == [True] * len(passing) + [False] * len(failing)


def test_a_null_value_is_missing():
    values = ["NA", ["NA"], "DK"]
    assert passes("x missing", values, ("NA",)) == [True, True, False]
    assert passes("x != SE", values, ("NA",)) == [False, False, True]


def test_a_packed_record_is_an_array():
    messages = [np.array(keys, "<u8").tobytes() for keys in ([1, 2], [3, 2**63], [])]
    column = decode(Formats("u64"), messages, "@value").columns["@value"]
    selected = parse_condition("@value > 3").select(column, (), hasher_for(0))
    assert selected.tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ("", "", "a field"),
        ("", "== 1", "a field"),
        ("x", "", "==, !=, <"),
        ("x ", "like a", "==, !=, <"),
        ("x ==", "", "a value"),
        ("x ==", "= 1", "a value"),
        ("x == ", "null", "a value; to test for none, use `exists` or `missing`"),
        ("x != ", "''", "a value; to test for none"),
        ("x == ", "'open", "a closing quote"),
        ("x == ", r'"\q"', "valid text"),
        ("x == New ", "York", "the end (quote a value with spaces"),
        ("x == 1 ", "and y == 2", "the end (quote a value with spaces; repeat --where for `and`)"),
        ("x not ", "exists", "`in`"),
        ("x in ", "a", "a list"),
        ("x in (", ")", "a value"),
        ("x in (a", "]", "a comma or )"),
    ],
)
def test_an_error_points_at_its_place(before, after, expected):
    with pytest.raises(ConfigError) as caught:
        parse_condition(before + after)
    message, source, pointer = str(caught.value).split("\n")
    assert message.startswith(f"condition, at character {len(before) + 1}: expected {expected}")
    assert (source, pointer) == (f"  {before}{after}", f"  {' ' * len(before)}^")


def test_nothing_is_evaluated(tmp_path):
    code = f"open({str(tmp_path / 'touched')!r}, 'w')"
    for source in (code, f"x == {code}"):
        with pytest.raises(ConfigError):
            parse_condition(source)
    assert passes(f"x == {json.dumps(code)}", [code]) == [True]
    assert passes("x == 1+1", [2, "1+1"]) == [False, True]
    assert list(tmp_path.iterdir()) == []


def test_rewording_gives_the_same_condition():
    wordings = ["x in (b, 1.0)", "'x' IN [1, \"b\", b]", "x in(1e0,'b')"]
    assert {str(parse_condition(source)) for source in wordings} == {'x in ("b", 1)'}


WORDS = st.sampled_from(["x", "a.b", "@key", "in", "null", "-0", "1.50", "10e999", "10e9999"])
TEXT = st.text(st.characters(exclude_categories=()), max_size=6)
VALUES = WORDS | TEXT | TEXT.map(json.dumps) | TEXT.map("'{}'".format) | st.floats().map(str)
SYMBOLS = st.sampled_from([*"=<>!(),[]'\"\\", "==", "!=", "<=", ">=", "in", "not", "exists"])
TESTS = st.one_of(
    st.tuples(st.sampled_from(["==", "!=", "<", ">="]), VALUES).map(" ".join),
    st.lists(VALUES, max_size=3).map(lambda values: f"not in ({','.join(values)})"),
    st.lists(SYMBOLS | VALUES, max_size=5).map(" ".join),
    st.just("missing"),
)


@pytest.mark.parser
@settings(derandomize=True, database=None, deadline=None, max_examples=600)
@given(st.text() | st.tuples(WORDS | VALUES, TESTS).map(" ".join))
def test_any_text_gives_a_condition_that_can_be_stored_and_used_or_our_error(source):
    try:
        condition = parse_condition(source)
    except ConfigError:
        return
    assert parse_condition(str(condition)) == condition
    values = [b"", b"1", b"-1e999", b"9" * 5000, b"\xff", b"a\n2"]
    column = decode(Formats("text"), values, "@value").columns["@value"]
    selected = condition.select(column, (), hasher_for(0))
    assert selected[0] == str(condition).endswith(" missing")

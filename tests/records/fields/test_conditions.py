"""--where"""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bottomk.errors import ConfigError
from bottomk.records.fields.parser import parse_condition
from bottomk.records.fields.tree import Predicate, spelled
from tests.support.expressions import selected


def passes(source, values, **options):
    return selected(source, [{"x": value, "user id": value} for value in values], **options)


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
        ("x == true", ["True", "TRUE"], ["tRUE", "False"]),
        ("x != false", ["True"], [False, "False", "FALSE", None]),
        ("x == 'it''s'", ["it's"], ["its"]),
        ("x > 0.1", ["0.1000000000000000000001"], [0.1, "0.10", "00.2", "1.", ".2", "-"]),
        ("x < 0.1000000000000000000001", [0.1], [0.2]),
        ("x in (1, 2, 3, 4, 5, 6, 7, 8, true)", ["8.0", "TRUE"], [9, None]),
        ("not x == a", ["b"], ["a", None]),
        ("not x > 5", [5], [6, "many", None, {}]),
        ("not x exists", [None], [1]),
        ("x == 1 or x == 2 and x == 3", [1], [2, 3]),
        ("(x == 1 OR x == 2) AND NOT (x == 1)", [2], [1, None]),
        ("x == 1 or absent == 2", [1], [2]),
        ("not (x == 1 and absent == 2)", [2], [1]),
        ("x like %bot%", ["bot", "a bbot/2", "\nbot\n", ["a", "bots"]], ["Bot", "bo t", None]),
        ("x not like 'a_c'", ["ac", "abbc", "abcd"], ["abc", "aøc", "a😀c", None]),
        (r"x like '100\%.*'", ["100%.*"], ["1000.*", "100%ab"]),
        (r"x matches '\.css$'", ["a.css"], ["a.css?x", "acss", None]),
        ("x not matches '(?i)^.$'", ["ab"], ["ø", None]),
        ("x matches '^(a+)+$'", ["aaa"], ["a" * 5000 + "b"]),
        ("lower(trim(x)) == dk", [" DK "], ["SE"]),
        ("x[0] == a and x[-1].y == b", [["a", {"y": "b"}]], [["b", "a"], "a", []]),
        ("x == 2026-01-05", ["2026-01-05T01:00+01:00", 1767571200000], ["2026-01-05T10:00"]),
        ("x not in ('2026-01-05 00:00', a)", ["b", "2026-01-06"], ["a", 1767571200, None]),
        ("x > 2026-01-05T00:00Z", ["9999-12-31", "2026-01-05T00:00:00.000001Z"], ["soon"]),
        ("x < 2026-01-05T00:00:00.0005", [1767571200000400, "0000-00-00"], [1767571200000500]),
        ("x == 1.2.26", ["1.2.26"], ["2026-02-01", "01.02.26"]),
        ("x < 2026-13-01", ["2026-12-31", "1"], ["a"]),
    ],
)
def test_what_passes(source, passing, failing):
    assert passes(source, passing + failing) == [True] * len(passing) + [False] * len(failing)


def test_a_null_value_is_missing():
    values = ["NA", ["NA"], "DK"]
    assert passes("x missing", values, null_value="NA") == [True, True, False]
    assert passes("x != SE", values, null_value="NA") == [False, False, True]


def test_a_packed_record_is_an_array():
    messages = [np.array(keys, "<u8").tobytes() for keys in ([1, 2], [3, 2**63], [])]
    assert selected("@value > 3", messages, "u64") == [False, True, False]


def test_times_without_an_offset_are_in_the_counters_zone():
    values = ["2026-01-05T00:00", "2026-01-04T23:00Z", "2026-01-05T00:00Z"]
    assert passes("x == 2026-01-05", values, timezone="Europe/Copenhagen") == [True, True, False]
    assert passes("x > 2026-03-01", ["05/01/2026", "01/05/2026"], time_format="dmy") == [0, 1]


@pytest.mark.parametrize("name", ["not", "and", "or", "like", "in", "exists", "lower", "a-b/c"])
def test_no_word_is_reserved(name):
    documents = [{name: "or"}, {name: "and"}, {}]
    assert selected(f"{name} == or", documents) == [True, False, False]
    assert selected(f"{name} not in (or)", documents) == [False, True, False]
    assert selected(f"{name} exists and not {name} == and", documents) == [True, False, False]


@pytest.mark.parametrize(
    ("source", "stored"),
    [
        ("type=buy", 'type == "buy"'),
        ("paid == true", 'paid == "true"'),
        ("like EXISTS", "like exists"),
        ("'ips[0]' not in [1.50]", '"ips[0]" != 1.5'),
        ("42 >= 2026-01-05", '42 >= "2026-01-05"'),
    ],
)
def test_the_stored_spelling_is_that_of_release_1(source, stored):
    assert spelled(parse_condition(source)) == stored


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ("", "", "a field"),
        ("", "== 1", "a field"),
        ("x", "", "==, !=, <"),
        ("x ", "is a", "==, !=, <"),
        ("x ==", "", "a value"),
        ("x ==", "= 1", "a value"),
        ("x == ", "null", "a value; to test for none, use `exists` or `missing`"),
        ("x != ", "''", "a value; to test for none"),
        ("x == ", "'open", "a closing quote"),
        ("x == ", r'"\q"', "valid text"),
        ("x == New ", "York", "`and`, `or` or the end (quote a value with spaces"),
        ("x == 1 and ", "", "a field"),
        ("x == 1 or y ", "and z == 1", "==, !=, <"),
        ("(x == 1", "", "`and`, `or` or )"),
        ("x matches ", "'(a'", "a regular expression in RE2's syntax: 'missing )"),
        ("x matches ", r"'(a)\1'", "a regular expression in RE2's syntax"),
        ("lower(x", ", y) == a", "), as in lower(value)"),
        ("net(x", ") == a", "a comma, as in net(address, bits)"),
        ("net(x, ", "129) == a", "a number of bits"),
        ("extract(x, ", "'a') == a", "a regular expression with (brackets)"),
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
    assert {spelled(parse_condition(source)) for source in wordings} == {'x in ("b", 1)'}
    wordings = ["a=1 or (b=2 or not(c=3 and d=4))", "NOT (d == 4 AND c == 3) or b == 2 or a == 1"]
    assert len({spelled(parse_condition(source)) for source in wordings}) == 1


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
@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.text() | st.tuples(WORDS | VALUES, TESTS).map(" ".join))
def test_any_text_gives_a_condition_that_can_be_stored_and_used_or_our_error(source):
    try:
        condition = parse_condition(source)
    except ConfigError:
        return
    stored = spelled(condition)
    assert spelled(parse_condition(stored)) == stored
    values = [b"", b"1", b"-1e999", b"9" * 5000, b"\xff", b"a\n2"]
    if isinstance(condition, Predicate):
        on_value = f"@value {condition.condition.wording}"
        assert selected(on_value, values, "text")[0] == stored.endswith(" missing")

"""Comparing with a field, a version or a range, and warnings about misleading conditions."""

import operator
import random
from decimal import Decimal
from itertools import product

import pytest

from bottomk.errors import ConfigError
from bottomk.records.fields.parser import parse_condition
from bottomk.records.fields.tree import spelled
from tests.support.expressions import Counted, computed, selected

ANSWERS = {"true": True, "false": False, "": None}


def answer(source, record, **options):
    return ANSWERS[computed(source, [record], **options)[0]]


@pytest.mark.parametrize(
    ("low", "high"),
    [
        ("DK", "SE"),
        ("a", "ab"),
        ("z", "ø"),
        (9, 10),
        ("9", 10.5),
        (-2, "1e-3"),
        (2**64, 2**64 + 1),
        ("0.1", "0.10000000000000000001"),
        ("2026-01-05T10:00+01:00", "2026-01-05T09:30Z"),
        (1767607200, "2026-01-05T10:00:01Z"),
        ("2026-01-05T10:00:00.000001Z", "2026-01-05 10:00:00.000002"),
        ("abcd-ef-gh", "abcd-ef-gi"),
    ],
)
def test_the_order_of_two_fields(low, high):
    for symbol in "<", "<=", "!=", "==", ">=", ">":
        holds = symbol in ("<", "<=", "!=")
        assert answer(f"a {symbol} field(b)", {"a": low, "b": high}) is holds, symbol
        mirrored = symbol.translate(str.maketrans("<>", "><"))
        assert answer(f"a {mirrored} field(b)", {"a": high, "b": low}) is holds, symbol


@pytest.mark.parametrize(
    ("a", "b", "equal", "at_least"),
    [
        ("DK", "DK", True, True),
        ("42.0", 42, True, True),
        ("2026-01-05T10:00+01:00", "2026-01-05T09:00:00Z", True, True),
        ("DK", None, None, None),
        (None, None, None, None),
        (5, "many", False, None),
        ("2026-01-05", "soon", False, None),
        ([1, 7], 7, True, True),
        (0, [1, 7], False, False),
        ([1], [1], None, None),
        ({}, 1, None, None),
    ],
)
def test_fields_that_are_equal_or_have_no_answer(a, b, equal, at_least):
    record = {"a": a, "b": b}
    assert answer("a == field(b)", record) is equal
    assert answer("a != field(b)", record) is (None if equal is None else not equal)
    assert answer("a >= field(b)", record) is at_least


@pytest.mark.parser
def test_texts_in_two_fields_compare_as_bytes():
    texts = ["".join(each) for size in range(4) for each in product("a\0é", repeat=size)]
    records = [{"a": a, "b": b} for a in texts for b in texts]
    expected = [bool(each["a"]) and each["a"].encode() < each["b"].encode() for each in records]
    assert selected("a < field(b)", records) == expected


def test_numbers_in_two_fields_compare_exactly():
    rng = random.Random(0)
    numbers = [
        f"{rng.randrange(-9, 9)}{rng.choice(['', '.0', '.5', 'e1', 'e30'])}" for _ in range(60)
    ]
    records = [{"a": a, "b": b} for a in numbers for b in numbers]
    for symbol, holds in ("<", operator.lt), ("==", operator.eq):
        expected = [holds(Decimal(each["a"]), Decimal(each["b"])) for each in records]
        assert selected(f"a {symbol} field(b)", records) == expected


def test_the_other_side_may_be_a_path_a_call_or_an_element():
    record = {"a": "dk", "b": ["DK"], "c d": "dk", "items": [{"to": "dk"}, {"to": "se"}]}
    assert answer("a == lower(b[0])", record)
    assert answer('a == field("c d")', record)
    assert answer("a == field(own)", record, fields={"own": "trim(a)"})
    assert answer("a == field(a)", record, null_value="dk") is None
    assert selected("a == field(items.to)", [record], each="items") == [True, False]
    dates = {"a": "02/01/2026", "b": "01/02/2026"}
    assert answer("a < field(b)", dates, time_format="dmy")


@pytest.mark.parametrize(
    ("text", "spelling"),
    [
        *(("1.10", "1.10.0"), ("v2", "2.0.0"), ("01.2.3.0.0", "1.2.3"), ("1.0.0.4", "1.0.0.4")),
        *((0, "0.0.0"), ("unknown", ""), ("1..2", ""), ("1.2.3-beta", ""), ("1" * 5000, "")),
    ],
    ids=lambda text: str(text)[:12],
)
def test_a_version_has_one_spelling(text, spelling):
    assert computed("version(v)", [{"v": text}]) == [spelling]


def test_versions_compare_number_by_number():
    records = [{"v": v} for v in ("1.9.0", "1.2.26", "1.10.0", "1.10", "10.0.1", "1.10.0.1", "x")]

    def passing(source, **options):
        return [at for at, passes in enumerate(selected(source, records, **options)) if passes]

    assert passing("version(v) >= '1.10.0'") == passing("version(v) >= 1.10") == [2, 3, 4, 5]
    assert passing("not version(v) > 1.10") == [0, 1, 2, 3]
    assert passing("version(v) in (1.10, 1.9)") == [0, 2, 3]
    assert passing("own < 2", field="own=coalesce(version(w), version(v))") == [0, 1, 2, 3, 5]
    assert passing("version(v) like '1.10.%'") == [2, 3, 5]
    assert answer("version(a) > field(b)", {"a": "1.10", "b": "1.9"})


@pytest.mark.parametrize("source", ["own >= 1.10", "version(v) > latest"])
def test_what_is_not_surely_a_version_is_refused(source):
    with pytest.raises(ConfigError, match="in quotes"):
        selected(source, [], field="own=version(v)")


@pytest.mark.parametrize(
    ("address", "inside"),
    [
        *((text, True) for text in ("192.0.2.0", "192.0.2.127:80", "::ffff:192.0.2.1", "10.1.2.3")),
        *((text, True) for text in ("2001:db8:1:ff::1", "wAACAQ==", ["x", "192.0.2.9"])),
        *((text, False) for text in ("192.0.2.128", "2001:db8:2::1", "::c000:201", "10.1.2.4")),
        *((text, None) for text in ("unknown", "none", None, {})),
    ],
)
def test_an_address_within_ranges(address, inside):
    ranges = "('192.0.2.0/25', 2001:db8:1::/48, ::ffff:10.1.2.3)"
    assert answer(f"a within {ranges}", {"a": address}) is inside
    assert answer(f"a not within {ranges}", {"a": address}) is (
        None if inside is None else not inside
    )


@pytest.mark.parametrize("source", ["a within (10.0.0.0/33)", "a within lan", "a within ()"])
def test_a_bad_range_is_refused(source):
    with pytest.raises(ConfigError, match="expected an address range"):
        parse_condition(source)


@pytest.mark.parametrize(
    ("source", "stored"),
    [
        ("a = FIELD(b[0].c)", 'a == field("b[0].c")'),
        ("a<lower( b )", "a < lower(b)"),
        ("a within 10.0.0.1/8", 'a within "10.0.0.0/8"'),
        ("a not within [::1, 10.0.0.0/8]", 'a not within ("10.0.0.0/8", "::1/128")'),
        ("version(v) > 1.10", 'version(v) > "1.10"'),
        ("pick(a, 'k', 1).v[0].w exists", "pick(a, 'k', 1).v[0].w exists"),
        ("pick(a, 'k', 'x')[0] exists", "pick(a, 'k', 'x')[0] exists"),
        # The new words are not reserved, and release 2 stored these.
        ("within == field", 'within == "field"'),
        ("not within exists", "not within exists"),
        ("lower(within) in (version, hour)", 'lower(within) in ("hour", "version")'),
    ],
)
def test_the_stored_spelling(source, stored):
    assert spelled(parse_condition(source)) == stored
    assert spelled(parse_condition(stored, stored=True)) == stored


TRIP = {"u": 1, "from": "DK", "to": "SE", "v": "1.9.0", "w": "1.10.0", "ip": "10.1.2.3", "n": 10}


@pytest.mark.parametrize(
    ("source", "count", "advice"),
    [
        ("from != to", 1, "field(to)"),
        ("from > to", 0, "field(to)"),
        ("from == @key", 0, "field(@key)"),
        ("v >= 1.10.0", 1, "version()"),
        ("v >= 1.2", 0, "version()"),
        ("v < field(w)", 0, "version()"),
        ("ip == 10.0.0.0/8", 0, "`within`"),
        ("ip not in (10.0.0.0/8, ::1/128)", 1, "`within`"),
        ("ip > 9.0.0.0", 0, "`within`"),
        ("n > '9'", 0, "leave out the quotes"),
        ("from > 05/01/2026", 1, "2026-01-05"),
        ("from == D*", 0, "`like`"),
        ("from like D*", 0, "% is any text"),
    ],
)
def test_a_misleading_condition_keeps_its_meaning_and_warns_once(source, count, advice):
    counted = Counted([TRIP], key="u", where=source)
    assert counted.cells() == {"": count}
    (warning,) = counted.warnings()
    assert advice in warning
    assert counted.warnings() == []


@pytest.mark.parametrize(
    "source",
    [
        *("kind == to", "from == NO", "range == 10.0.0.0/8", "star == '*'", "star like '*%'"),
        *("version(v) >= 1.10.0", "from < field(to)", "from > AA", "n > 9", "v == 1.10.0"),
    ],
)
def test_a_condition_that_the_records_bear_out_gets_no_warning(source):
    record = TRIP | {"kind": "to", "range": "10.0.0.0/8", "star": "*"}
    assert Counted([record], key="u", where=source).warnings() == []


def test_values_that_cannot_be_compared_get_a_warning():
    record = {"u": 1, "a": [1], "b": [1], "v": "2.0.0-rc1"}
    for source, advice in [
        ("a == field(b)", "--each"),
        ("version(v) > 1", "'2.0.0-rc1'"),
        ("v not within 10.0.0.0/8", "'2.0.0-rc1', which is no address"),
    ]:
        (warning,) = Counted([record], key="u", where=source).warnings()
        assert advice in warning

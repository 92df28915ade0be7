"""Derived fields, paths and the limits on them."""

import msgspec
import pytest

from bottomk.counting.plan.options import make_plan
from bottomk.errors import ConfigError
from bottomk.records.payloads import Message
from tests.support.expressions import computed

BIG = 2**64 + 1


@pytest.mark.parametrize(
    ("source", "document", "result"),
    [
        ("coalesce(a, b, 'c')", {"a": "", "b": 0}, "0"),
        ("coalesce(a, b, 'it''s')", {"a": [], "b": None}, "it's"),
        ("coalesce(a, b)", {"a": [1, 2], "b": 3}, ["1", "2"]),
        ("coalesce(a, b)", {"a": {"x": 1}, "b": 3}, {"an object"}),
        ('coalesce("a b", 7)', {"a b": 1}, "1"),
        ("concat(a, ' ', b)", {"a": "x", "b": 1.50}, "x 1.5"),
        ("concat(a, ' ', b)", {"a": "x"}, ""),
        ("concat(a, coalesce(b, ''))", {"a": "x"}, "x"),
        ("concat(a, b)", {"a": "x", "b": [1]}, {"joined from an array; see --each"}),
        ("LOWER(trim(a))", {"a": [" ØRE ", "B"]}, ["øre", "b"]),
        ("nfc(a)", {"a": "Rene\u0301"}, "René"),
        ("ip(a)", {"a": ["2001:0DB8:0:0::1", "[::FFFF:c000:201]"]}, ["2001:db8::1", "192.0.2.1"]),
        ("ip(a)", {"a": [" 192.0.2.1", "fe80::1%eth0"]}, ["192.0.2.1", "fe80::1"]),
        ("ip(a)", {"a": ["192.0.2.256", "192.0.2.010", 7, "-"]}, [""] * 4),
        (
            "net(a, 24)",
            {"a": ["::ffff:192.0.2.9", "2001:db8::1"]},
            ["192.0.2.0/24", "2001:d00::/24"],
        ),
        ("net(a, 64)", {"a": ["192.0.2.9", "::1"]}, ["192.0.2.9/32", "::/64"]),
        (r"extract(a, '^/(\w+)|x')", {"a": ["/shop/1", "x", "?"]}, ["shop", "", ""]),
        (
            "whole(a)",
            {"a": {"y": [1.0, "2", None], "x": {"é": ""}}},
            '{"x":{"é":""},"y":[1,2,null]}',
        ),
        ("whole(a)", {"a": ['a","b', BIG, "01"]}, f'["a\\",\\"b",{BIG},"01"]'),
        ("whole(a)", {"a": '{"y": 1, "x": 2}'}, '{"x":2,"y":1}'),
        ("whole(a)", {"a": 4.0}, "4"),
        ("whole(@value)", {"b": {}, "a": []}, '{"a":[],"b":{}}'),
        ("whole(coalesce(a, b))", {"b": {"x": 1}}, '{"x":1}'),
        ("a > 1", {"a": 2}, "true"),
        ("coalesce(a > 1, 'unknown')", {}, "unknown"),
        ("a[-2][0].b", {"a": [[{"b": 1}], 2]}, "1"),
        ("a[2]", {"a": [1, 2]}, ""),
        ("a[-3]", {"a": [1, 2]}, ""),
        ("a[0]", {"a": "text"}, ""),
        ("a[0]", {"a": [BIG]}, str(BIG)),
        ("a.b[0]", {"a": [{"b": [1, 2]}, {"b": [3]}]}, ["1", "3"]),
        ("@value[-1]", [1, 2], "2"),
        ("a.b.c", {"a": ' {"b": "{\\"c\\": 1}"}'}, "1"),
        ("a.b", {"a": f'{{"b": {BIG}, "c": NaN, "d": "\ud83d"}}'}, str(BIG)),
        ("a.b", {"a": '{"b": 1'}, ""),
        ("a[1]", {"a": "[1, 2]"}, "2"),
        # What release 1 found under such a name comes first.
        ("a[0]", {"a": [1], "a[0]": 2}, "2"),
        ("a.b", {"a": '{"b": 1}', "a.b": 2}, "2"),
        ("@value.b", {"@value": {"b": 1}, "b": 2}, "1"),
    ],
)
def test_a_value(source, document, result):
    assert computed(source, [document]) == [result]


def test_a_null_value_is_passed_over():
    assert computed("coalesce(a, b)", [{"a": "NA", "b": 1}], null_value="NA") == ["1"]


def test_derived_fields_refer_to_each_other_and_to_the_field_that_they_hide():
    fields = {"a": "lower(a)", "body": r"extract(line, '(\{.*\})')", "row": "coalesce(new, old)"}
    document = {"a": "X", "line": 'got {"id": 1}', "old": {"id": 2}}
    assert computed("concat(a, body.id, row.id)", [document], fields=fields) == ["x12"]


def test_paths_go_into_a_header():
    message = Message(headers=[("trace", b'{"ids": [1, 2]}')])
    assert computed("@header.trace.ids[-1]", [message]) == ["2"]


def stored(**options):
    return msgspec.json.encode(make_plan({"k": 100, **options}).counters[0].definition)


def test_a_definition_holds_the_derived_fields_that_it_uses_and_no_others():
    plain = b'{"key":["u"],"sketch":"bottom-k","k":100,"where":["a == 1","b == 2"]}'
    assert stored(key="u", where="b=2 and a=1", field="x=lower(u)") == plain
    derived = stored(key="x", field=["x = LOWER( y )", "y=trim(u)", "z=u"])
    assert derived.endswith(b'"fields":["x=lower(y)","y=trim(u)"]}')


DOUBLING = {f"f{n}": f"concat(f{n + 1}, f{n + 1})" for n in range(25)}
CHAIN = {f"f{n}": f"f{n + 1}" for n in range(2000)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field": "lower(u)"}, "write NAME=EXPRESSION"),
        ({"field": "@key=u"}, "cannot be called '@key'"),
        ({"field": ["a=u", "a=v"]}, "'a' is defined twice"),
        ({"field": "a=lowr(u)"}, "field 'a', at character 1: no function 'lowr'; did you mean"),
        ({"field": ["a=b", "b=c", "c=a"], "key": "a"}, "circle: a -> b -> c -> a"),
        ({"fields": DOUBLING, "key": "f0"}, "passes the limit"),
        ({"fields": CHAIN, "key": "f0"}, "passes the limit"),
        ({"where": "(" * 100_000}, "character 33: nested deeper"),
        ({"where": "not " * 100_000}, "nested deeper"),
        ({"field": "a=" + "trim(" * 100_000}, "nested deeper"),
        ({"where": "a == 1 or " * 10_000}, "more terms than the limit"),
        ({"where": "a == " + "b" * 2**20}, "longer than the limit"),
        ({"where": "a like " + "%" * 5000}, "a pattern of 1 to 4,096 bytes"),
        ({"where": "a matches '((a{100}){100}){100}'"}, "RE2"),
        ({"key": "a" + "[0]" * 200}, "longer than the limit"),
        ({"where": "a > 1", "timezone": "UTC"}, "no meaning without a window"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_short_refusal(options, message):
    with pytest.raises(ConfigError, match=message) as caught:
        make_plan(options)
    assert len(str(caught.value)) < 400

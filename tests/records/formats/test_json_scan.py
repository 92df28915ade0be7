"""The scanner kernel accepts, rejects and reads exactly as the orjson path does."""

import itertools
import random
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bottomk.records.formats import json_format
from bottomk.records.formats.json_format import pack_json, parse_json, scan_json
from bottomk.records.payloads import PADDING
from bottomk.sketch.texts import Texts
from tests.support.columns import field_paths, table

pytestmark = pytest.mark.parser

LONG_NAME = "n" * 33
FIELD_SETS = [
    ["a"],
    ["@value"],
    ["a.b"],
    ["absent"],
    ["b", "a.a", "a.b.a", "ø", LONG_NAME],
    ["a.b", "a", "@value"],
    ["a.b.a", "a.b", "b.", ".b"],
    ["a[0]", "a[-1].b", "b[1][-2]", "[0].a"],
    ["a.[].a", "a.[].b[0]", "b"],
    ["[]", "a.{}"],
]
NAMES = [b"a", b"b"] * 8 + [
    *(name.encode() for name in ("", "ab", "a.b", "b.a", "a[0]", "a.b.a", "ø", "\\u0061", "a\\n")),
    *(name.encode() for name in (LONG_NAME, LONG_NAME[:-1], LONG_NAME[:-1] + "m")),
]
GOOD_PIECES = [
    *(text.encode() for text in ("ø", "€", "😀", "\x7f", "\ud7ff", "\U0010ffff", "{[:,]}", "42")),
    *rb"\" \\ \/ \b \n \u0041 \u0000 \ud7FF \uE000 \ud83d\ude00".split(),
]
BAD_PIECES = [
    *rb'" \ \q \U0041 \u12 \u12g4 \ud800 \uDBFF \udc00 \ud800\u0041'.split(),
    *map(bytes.fromhex, ["00", "09", "0a", "1f", "80", "ff", "c3", "e282", "f09f98"]),
    *map(bytes.fromhex, ["c0af", "c1bf", "e09fbf", "eda080", "f08fbfbf", "f4908080", "f5808080"]),
]
HOLE = b"<hole>"
EDGES = [0, 2**53, 2**63, 2**64, 10**15, 10**59]
STRUCTURE = b'{}[]:,"\\ \t\n\r\0\x0c-+.eE019tfn'


def assert_agree(values, field_sets=FIELD_SETS, packed=None):
    for fields in field_sets:
        scanned = scan_json(packed or pack_json(values), field_paths(*fields))
        parsed = parse_json(values, field_paths(*fields))
        for value, ours, theirs in zip(values, rows(scanned), rows(parsed), strict=True):
            assert ours == theirs, (value, fields)


def rows(records):
    return zip(
        map(records.rejected.get, range(records.size)), *table(records).values(), strict=True
    )


class Writer:
    """Random JSON as bytes, with the spellings that no serialiser would choose."""

    def __init__(self, seed):
        self._chance = random.Random(seed)

    def document(self, depth=4):
        pick = self._chance.choice
        kinds = [self._object] * depth**2 + [self._array] * depth + [self._scalar] * 3
        return self._space() + pick(kinds)(depth - 1) + self._space()

    def layout(self):
        """A document with a HOLE for each scalar."""
        holes = Writer(self._chance.random())
        holes._scalar = lambda _depth: HOLE
        return holes.document()

    def mutated(self, value=None):
        value, chance = value or self.document(), self._chance
        for _ in range(chance.randint(1, 2)):
            at = chance.randint(0, len(value))
            new = chance.choice(
                [
                    b"",
                    bytes([chance.choice(STRUCTURE)]),
                    chance.randbytes(1),
                    *chance.sample(BAD_PIECES, 1),
                ]
            )
            value = value[:at] + new + value[at + chance.choice([0, 0, 1, 1, 2, len(value)]) :]
        return value

    def _space(self):
        return self._chance.choice([b""] * 8 + [b" ", b"\n", b"\r\n\t "])

    def _object(self, depth):
        names = self._chance.choices(NAMES, k=self._chance.randrange(4))
        pairs = (b'%s"%s"%s:' % (self._space(), name, self._space()) for name in names)
        return b"{%s}" % (b",".join(pair + self.document(depth) for pair in pairs) or self._space())

    def _array(self, depth):
        items = (self.document(depth) for _ in range(self._chance.randrange(4)))
        return b"[%s]" % (b",".join(items) or self._space())

    def _scalar(self, _depth):
        word = self._chance.choice([b"true", b"false", b"null", b"NaN", rb'"{\"b\":1}"', b'"[1]"'])
        return self._chance.choice([self._string, self._number, self._number, lambda: word])()

    def _string(self):
        pieces = self._chance.choices(GOOD_PIECES, k=self._chance.choice([0, 0, 1, 3]))
        return b'"%s%s"' % (b"x" * self._chance.randrange(70), b"".join(pieces))

    def _number(self):
        chance = self._chance
        near_edge = abs(chance.choice(EDGES) + chance.randint(-1, 1))
        whole = chance.choice([0, near_edge, chance.randrange(10 ** chance.randint(1, 18))])
        digits = "".join(chance.choices("000123456789", k=chance.randint(1, 18)))
        fraction = chance.choice(["", "", ".0", f".{digits}", f".{digits[:3]}00"])
        exponent = chance.choice([""] * 12 + ["e0", "E+2", "e-07", "e99", "e300", "e-400"])
        return f"{chance.choice(['', '', '-'])}{whole}{fraction}{exponent}".encode()


def in_each_place(literals):
    """As the whole record, as a wanted field, and as a field that is only passed over."""
    frames = [b"%s", b'{"a":%s}', b'{"x":[%s],"a":1}']
    return [frame % literal for literal in literals for frame in frames]


@pytest.mark.parametrize("seed", range(2))
def test_generated_documents(seed):
    writer = Writer(seed)
    assert_agree([writer.document() for _ in range(3000)])


@pytest.mark.parametrize("seed", range(2))
def test_mutated_documents(seed):
    writer = Writer(seed)
    assert_agree([writer.mutated() for _ in range(3000)])


@pytest.mark.parametrize("seed", range(2))
def test_records_that_repeat_a_layout_with_other_values_or_with_damage(seed):
    writer, chance, values = Writer(seed), random.Random(seed), []
    for _ in range(400):
        layout = writer.layout()
        for _ in range(8):
            value = re.sub(HOLE, lambda _: writer.document(chance.choice([0] * 6 + [1, 2])), layout)
            values.append(writer.mutated(value) if chance.random() < 0.2 else value)
    assert_agree(values)


def test_the_kernel_reads_escapes_and_arrays_itself(monkeypatch):
    monkeypatch.delattr(json_format, "parse_json")
    value = (
        rb'{"a": "Ren\u00e9 \u20ac\ud83d\ude00\n", "b": [1, null, "\/"], "c": [{"d": 1.0}, 2, {}]}'
    )
    assert table(scan_json(pack_json([value] * 2), field_paths("a", "b", "c.d"))) == {
        "a": ["René €😀\n"] * 2,
        "b": [["1", "", "/"]] * 2,
        "c.d": [["1", ""]] * 2,
    }


def test_the_kernel_reads_ordinary_records_itself(monkeypatch):
    """Otherwise the tests here could pass by comparing orjson with itself."""
    monkeypatch.delattr(json_format, "parse_json")
    value = '{"x": ["\\n\\u00f8", -1.5e10, {"b": null}], "a": {"b": "ø😀"}, "b": 42.50}\n'.encode()
    assert table(scan_json(pack_json([value]), field_paths("a.b", "b"))) == {
        "a.b": ["ø😀"],
        "b": ["42.5"],
    }
    fields = ["a[-1].b", "a.[].b"]
    value = b'{"a": [{"b": 1, "c": "]\\""}, null, 5, {"b": 2} ], "x": NaN}'
    assert list(table(scan_json(pack_json([value]), field_paths(*fields))).values()) == [
        ["2"],
        [("1", "", "2")],
    ]


def test_every_cut_and_every_wrong_byte_of_one_record():
    whole = '{"x":[1.5e3,true,null,"\\u00e9\\n"], "a":{"b":"€"},"b":-0.50,"y":false}'.encode()
    places = range(len(whole))
    cuts = [part for at in places for part in (whole[:at], whole[at:])]
    changed = [whole[:at] + bytes([byte]) + whole[at + 1 :] for at in places for byte in range(256)]
    assert_agree(cuts + changed, [["a.b", "b"]])


@pytest.mark.parametrize("alphabet", [b"-+.e01", b'{}[]:,"1'], ids=["numbers", "structure"])
def test_every_short_text(alphabet):
    texts = [bytes(each) for size in range(6) for each in itertools.product(alphabet, repeat=size)]
    assert_agree(texts, [["@value"], ["a"]])


@pytest.mark.parametrize("gap", [b",", b", "])
def test_arrays_of_short_strings_which_are_read_a_block_at_a_time(gap):
    chance = random.Random(0)
    pieces = [b"ab", b"c", b"user-1234", b"", b",", b", ", b" ", b"]"] * 6 + GOOD_PIECES

    def array():
        texts = (b"".join(chance.choices(pieces, k=2)) for _ in range(chance.randrange(2, 30)))
        return b"[%s]" % gap.join(b'"%s"' % text for text in texts)

    values = [b'{"a":%s,"b":%s}' % (array(), array()) for _ in range(500)]
    whole = b'{"a":[%s],"b":"c"}' % gap.join([b'"ab"', b'","', b'""', b'"1"'] * 5)
    for at, byte in itertools.product(range(len(whole)), [b"", *(bytes([b]) for b in STRUCTURE)]):
        values += [whole[:at] + byte + whole[at + skipped :] for skipped in (0, 1, len(whole))]
    assert_agree(values, [["a"], ["b"]])


@pytest.mark.parametrize("seed", range(2))
def test_layouts_that_take_turns(seed):
    """A record that leaves one layout must keep nothing that it was given on the way."""
    writer, chance, values = Writer(seed), random.Random(seed), []
    plain = [b"0", b"7", b"1" * 17, b'"c"', b'""', b'"%s"' % (b"x" * 40)] * 6
    scalars = [*plain, b"07", b"1.0", b"1e2", b"-1", b"null", b'"\\n"', b'"\t"', b"9" * 61]
    for _ in range(12):
        layouts = [writer.layout(), b'{"a":<hole>,"b":<hole>}', b'{"a":<hole>,"x":<hole>}']
        for layout in chance.choices([*layouts, b'{"b":<hole>}', b""], k=150):
            values.append(re.sub(HOLE, lambda _: chance.choice(scalars), layout))
    assert_agree(values, FIELD_SETS[:6])


@pytest.mark.parametrize(
    "items",
    [
        b'1, 20,-3 ,0,4.50,"a,]",null,"\\\\\\"[",true',
        b'{"b":1,"c":[2,"]"]}, {"b":"\\\\"},{"b":"},{"} ,null,{}',
    ],
    ids=["scalars", "objects"],
)
def test_a_wanted_array_is_validated_by_its_elements(items):
    """Its end is found from brackets and quotes alone, at any place in a block of 64 bytes."""
    values = [b'{"a":["%s",%s],"b":2}' % (b"x" * size, items) for size in range(130)]
    whole = b'{"a":[%s,%s],"b":2}' % (items, items)
    for at, byte in itertools.product(range(len(whole)), b'{}[],"\\ 0n\0'):
        values += [whole[:at] + bytes([byte]) + whole[at + skipped :] for skipped in (0, 1)]
    values += [whole[:at] + whole[at + 1 :] for at in range(len(whole))]
    assert_agree(values, [["a"], ["a.b"], ["a", "a.c", "a[-1]", "a.[].b"]])


def test_escapes_and_bad_text_around_the_vector_width():
    lengths = [*range(3), *range(26, 35), *range(60, 67)]
    pieces = [b"", *GOOD_PIECES, *BAD_PIECES]
    strings = [b'"%s%s"' % (b"x" * length, piece) for length in lengths for piece in pieces]
    as_names = [frame % name for name in strings for frame in (b'{%s:1,"a":2}', b'{"x":{%s:1}}')]
    assert_agree(in_each_place(strings) + as_names, [["a"], ["@value"]])


def test_long_numbers():
    sizes = [*range(13, 22), *range(57, 63), 308, 309, 400]
    numbers = [
        form % (digit * size)
        for size in sizes
        for digit in (b"0", b"1", b"9")
        for form in (b"1%s", b"-9%s", b"1%s.0", b"0.%s1", b"1.%s", b"9%se99", b"1e%s")
    ]
    assert_agree(in_each_place(numbers), [["a"], ["@value"]])


@pytest.mark.parametrize("depth", [*range(57, 67), 1023, 1024, 1025])
def test_deep_nesting(depth):
    pairs = [(b"[", b"]"), (b'{"a":', b"}"), (b"[", b"}"), (b'{"a":', b"]")]
    literals = [
        first + opening * (depth - 1) + b"1" + closing * (depth - 1) + last
        for first, last in pairs
        for opening, closing in pairs[:2]
    ]
    assert_agree(in_each_place(literals))


@pytest.mark.parametrize("count", [62, 63, 64, 65])
def test_as_many_fields_as_the_kernel_takes_and_more(count):
    fields = [f"f{number}" for number in range(count)]
    every = ",".join(f'"{field}":"{field}"' for field in fields)
    values = [f"{{{every}}}", f'{{{every},"{fields[-1]}":null}}']
    assert_agree([value.encode() for value in values], [fields, [".".join(fields[:12])]])


@pytest.mark.parametrize("padding", [b"", PADDING])
@pytest.mark.parametrize("separator", [b"", b"\n", b"\0", b","])
def test_a_record_never_runs_into_the_next(separator, padding):
    values = [
        b"1",
        b"2",
        b'{"a":',
        b"1}",
        b'"x',
        b'"',
        b"tr",
        b"ue",
        b" ",
        b"3",
        b'"\\',
        b'"',
        b"4",
    ]
    lengths = np.array([len(value) for value in values])
    starts = np.cumsum(lengths + len(separator)) - lengths - len(separator)
    data = np.frombuffer(separator.join(values) + padding, np.uint8)
    assert_agree(values, packed=Texts(data, starts, starts + lengths))


TOKENS = st.sampled_from([*(bytes([byte]) for byte in STRUCTURE), b'{"a":', b'"b":', b"null"])


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(st.lists(st.binary() | st.lists(TOKENS | st.binary(max_size=2)).map(b"".join), max_size=8))
def test_any_bytes(values):
    assert_agree(values, FIELD_SETS[:3])

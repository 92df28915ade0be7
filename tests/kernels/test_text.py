import ctypes
import mmap
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bottomk.sketch.hashing import Hasher, hasher_for, lay_out_point
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import frozen
from bottomk_kernels.sketching import polynomial, text
from bottomk_kernels.sketching.terms import PRIME
from tests.support import reference
from tests.support.sketches import random_words

HASHER, PLAIN = hasher_for(9), reference.Hash(9)


def keys_of(texts, hasher=HASHER):
    return Texts.pack(texts).keys(hasher).tolist()


def composites_of(rows):
    out = np.empty(len(rows), np.uint64)
    polynomial.composite_keys(HASHER.tables, np.array(rows, np.uint64).T.copy(), out)
    return out.tolist()


def test_every_length_matches_the_reference_alone_and_among_others():
    texts = [np.random.default_rng(size).bytes(size) for size in [*range(120), 1000, 10_000]]
    expected = [PLAIN.text_key(each) for each in texts]
    assert keys_of(texts) == expected
    assert [keys_of([each])[0] for each in texts] == expected


@pytest.mark.parser
@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.binary(max_size=30) | st.text("-+0123456789 /:", max_size=22).map(str.encode)))
def test_any_batch_matches_the_reference(texts):
    assert keys_of(texts) == [PLAIN.text_key(each) for each in texts]


@pytest.mark.parametrize("point", [0, 1, 2**60, PRIME - 1])
def test_the_arithmetic_holds_at_its_extremes(point):
    tables, plain = HASHER.tables.copy(), reference.Hash(9)
    plain.point = point
    lay_out_point(point, tables)
    texts = [byte * size for byte in (b"\xff", b"\0") for size in [*range(300), *range(880, 920)]]
    hasher, expected = Hasher(frozen(tables), b""), [plain.text_key(each) for each in texts]
    assert keys_of(texts, hasher) == expected
    assert [keys_of([each], hasher)[0] for each in texts] == expected


@pytest.mark.parser
@pytest.mark.parametrize("alphabet", [b"0123456789", b"0123456789" * 5 + b"-:a\0", range(256)])
def test_runs_of_one_length_match_the_reference_as_spans_and_as_cells(alphabet):
    chance = Random(0)
    for width in range(1, 120):
        sizes = chance.choices([width, chance.randrange(width)], [20, 1], k=60)
        texts = [bytes(chance.choices(alphabet, k=size)) for size in sizes]
        assert keys_of(texts) == [PLAIN.text_key(each) for each in texts]
        cells, keys = np.array(texts, f"S{width}"), np.empty(60, np.uint64)
        kept = text.padded_keys(HASHER.tables, frozen(cells.view(np.uint8)), width, keys)
        assert keys[:kept].tolist() == [PLAIN.text_key(each) for each in cells.tolist() if each]


def mixed_texts(count, seed=0):
    """Of every length that a lane takes and some more, with integers and near misses among them."""
    chance = Random(seed)
    alphabets = [b"0123456789", b"0123456789" * 3 + b"-:/a ", b"\xff", range(256)]
    sizes = (chance.randrange(chance.choice([13, 13, 23, 23, 120, 1000])) for _ in range(count))
    texts = (bytes(chance.choices(chance.choice(alphabets), k=size)) for size in sizes)
    return [chance.choice([b"", b"", b"", b"-"]) + each for each in texts]


def fenced(content):
    """Whole pages of it, between two pages that cannot be read."""
    pages = np.frombuffer(mmap.mmap(-1, len(content) + 2 * mmap.PAGESIZE), np.uint8)
    inner = pages[mmap.PAGESIZE : -mmap.PAGESIZE]
    inner[:] = np.frombuffer(content, np.uint8)
    for fence in pages, pages[-mmap.PAGESIZE :]:
        place = ctypes.c_void_p(fence.ctypes.data)
        assert ctypes.CDLL(None).mprotect(place, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    return frozen(inner)


def keys_of_views(views, buffers):
    views, keys = fenced(b"".join(views)).view(np.uint32), np.empty(len(views), np.uint64)
    homes = np.array([(each.ctypes.data, each.nbytes) for each in (views, *buffers)]).ravel()
    return text.viewed_keys(HASHER.tables, views, homes, keys), keys.tolist()


def view_of(data, home, start, end):
    content = data[start:end].tobytes()
    rest = content if end - start <= 12 else content[:4] + np.uint32([home, start]).tobytes()
    return np.uint32(end - start).tobytes() + rest.ljust(12, b"\0")


@pytest.mark.parametrize("count", [3, 63, 64, 65, 5000])
def test_lanes_of_mixed_lengths_match_the_reference(count):
    texts = mixed_texts(count)
    (data, starts, ends), keys = Texts.pack(texts), np.empty(count, np.uint64)
    assert text.text_keys(HASHER.tables, data, starts, ends, keys) == texts.count(b"")
    assert keys.tolist() == list(map(PLAIN.text_key, texts))


@pytest.mark.parser
def test_lanes_read_integers_and_nothing_like_them():
    chance = Random(0)
    edges = [*(10**power for power in range(23)), 2**63, 2**64, 922 * 10**16, 1844 * 10**16]
    numbers = [edge + step for edge in edges for step in (-1, 0, 1)]
    numbers += [chance.getrandbits(chance.randrange(70)) for _ in range(500)]
    texts = [sign + b"%d" % number for number in numbers for sign in (b"", b"-", b"0", b"-0", b"+")]
    for each in texts[:]:
        at = chance.randrange(len(each))
        texts.append(each[:at] + bytes([chance.choice(b"-/:?\0\xff\xfa ")]) + each[at + 1 :])
    chance.shuffle(texts)
    assert keys_of(texts) == list(map(PLAIN.text_key, texts))


def test_texts_at_the_edges_of_their_buffers_are_read_only_inside():
    chance, size = Random(0), mmap.PAGESIZE
    buffers = [fenced(b"".join(mixed_texts(size, seed))[:size]) for seed in range(3)]
    spans = []
    for row in range(size):
        if row % 16 == 0:
            reach, depth = chance.choice([13, 60, 910]), chance.choice([0, 50, 890])
        length, gap = chance.randrange(reach), chance.randrange(2 * reach) + depth
        start = chance.choice([gap, size - length - gap % 10])
        spans.append((chance.randrange(3), start, start + length))
    _, starts, ends = np.array(spans).T.copy()
    texts = Texts(buffers[0], starts, ends)
    assert texts.keys(HASHER).tolist() == list(map(PLAIN.text_key, texts.tolist()))
    texts = [buffers[home][start:end].tobytes() for home, start, end in spans]
    views = [view_of(buffers[span[0]], *span) for span in spans]
    assert keys_of_views(views, buffers) == (texts.count(b""), list(map(PLAIN.text_key, texts)))


def test_the_view_of_a_null_may_point_anywhere():
    chance, data = Random(0), fenced(b"x" * mmap.PAGESIZE)
    numbers = [0, 1, 13, 100, data.size - 5, data.size, 2**31 - 1, 2**31, 2**32 - 1]
    views = [np.uint32(chance.choices(numbers, k=4)).tobytes() for _ in range(data.size)]
    views[::2] = [view_of(data, 0, 200, 230)] * (data.size // 2)
    assert set(keys_of_views(views, [data])[1][::2]) == {PLAIN.text_key(b"x" * 30)}


def test_a_text_that_spells_a_64_bit_integer_is_that_integer():
    numbers = [10**power + step for power in range(20) for step in (-1, 0)]
    numbers += [-1, -10, 2**63 - 1, 2**63, 1 - 2**63, -(2**63), *range(2**64 - 20, 2**64)]
    assert keys_of([b"%d" % number for number in numbers]) == [n % 2**64 for n in numbers]


def test_every_digit_of_an_integer_counts():
    whole = [sign + b"1234567898765432123"[:size] for size in range(1, 20) for sign in (b"", b"-")]
    assert keys_of(whole) == [int(each) % 2**64 for each in whole]
    spoiled = [each[:at] + b":" + each[at + 1 :] for each in whole for at in range(len(each))]
    assert keys_of(spoiled) == [PLAIN.text_key(each) for each in spoiled]


def test_a_text_that_nearly_does_is_hashed():
    texts = [b"-", b"-0", b"00", b"042", b"-042", b"+42", b"4 2", b"42 ", b"--1", b"4/", b"4:"]
    texts += [b"%d" % n for n in (-(2**63) - 1, *range(2**64, 2**64 + 20), 10**20 - 1, 10**20)]
    keys = keys_of(texts)
    assert keys == [PLAIN.text_key(each) for each in texts]
    assert all(key ^ PLAIN.text_mask < PRIME for key in keys)


def test_padding_and_reordering_change_the_key():
    texts = [b"a" + b"\0" * size for size in range(30)] + [b"\0" * size for size in range(1, 30)]
    texts += [b"abcdefgHIJKLMN", b"HIJKLMNabcdefg", b"abcdefgabcdefg", b"HIJKLMNHIJKLMN"]
    assert len(set(keys_of(texts))) == len(texts)


@pytest.mark.parametrize("fields", [1, 2, 3, 9])
def test_composite_keys_match_the_reference(fields):
    rows = [*random_words(50 * fields).reshape(50, fields).tolist(), [0] * fields]
    rows.append([2**64 - 1] * fields)
    assert composites_of(rows) == [PLAIN.composite_key(row) for row in rows]


def test_a_composite_key_depends_on_where_its_fields_divide_and_on_their_order():
    rows = [
        [b"ab", b"c"],
        [b"a", b"bc"],
        [b"c", b"ab"],
        [b"0", b"0"],
        [b"%d" % PRIME, b"0"],
    ]
    assert len(set(composites_of([keys_of(row) for row in rows]))) == len(rows)


@pytest.mark.parametrize("size", [0, 1, 7, 8, 9, 16, 17])
def test_equality_sees_every_byte(size):
    wanted = bytes(range(1, size + 1))
    changed = [wanted[:at] + b"\xff" + wanted[at + 1 :] for at in range(size)]
    texts = [wanted, *changed, wanted + b"\0", wanted[:-1], wanted]
    assert Texts.pack(texts).equal_to(wanted).tolist() == [each == wanted for each in texts]


def test_padding_is_cut_from_the_end_only():
    data = np.frombuffer(b"ab\0\0" + b"\0\0\0\0" + b"\0a\0b" + b"1234", np.uint8)
    keys = np.empty(4, np.uint64)
    kept = text.padded_keys(HASHER.tables, data, 4, keys)
    assert keys[:kept].tolist() == keys_of([b"ab", b"\0a\0b", b"1234"])


def test_runs_of_one_length_have_the_keys_of_single_texts():
    random = Random(0)
    alphabets = [b"0123456789", b"-0123456789", b"0123456789abcdef", bytes(range(256))]
    texts = [
        bytes(random.choices(alphabet, k=length))
        for length in range(1, 100)
        for alphabet in alphabets
        for _ in range(40)
    ]
    assert keys_of(texts) == list(map(PLAIN.text_key, texts))

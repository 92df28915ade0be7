"""What is the same key, through Sketch.update."""

import pickle
from base64 import b64decode
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import numpy as np
import pytest

from bottomk import Sketch
from tests.support import reference
from tests.support.sketches import sketch_of

PLAIN = reference.Hash(0)


def assert_holds(keys, values, k=1000):
    assert sketch_of(keys, k).to_bytes() == PLAIN.sketch_bytes("bottom-k", k, values)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("code", ["i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"])
def test_every_integer_dtype_in_either_byte_order(code, order):
    bounds = np.iinfo(code)
    values = [bounds.min, bounds.min + 1, bounds.max // 2, bounds.max, *range(100)]
    assert_holds(np.array(values, order + code), values)
    assert_holds(list(np.array(values, code)), values)


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1)


FORMS = {
    "array": lambda array: array,
    "strided": lambda array: np.repeat(array, 3)[::3],
    "reversed": lambda array: array[::-1],
    "column": lambda array: np.stack([array, array + 10_000], axis=1)[:, 0],
    "transposed": lambda array: array.reshape(20, -1).T,
    "field": lambda array: np.rec.fromarrays([array.astype("u1"), array])["f1"],
    "unaligned": unaligned,
    "read-only": lambda array: np.frombuffer(array.tobytes(), array.dtype),
    "masked": lambda array: np.ma.masked_equal(np.append(array, 10_000), 10_000),
    "floats": lambda array: array.astype(float),
    "objects": lambda array: array.astype(object),
    "str array": lambda array: array.astype(str),
    "variable-width str array": lambda array: array.astype(np.dtypes.StringDType()),
    "bytes array": lambda array: array.astype(bytes),
    "strided bytes array": lambda array: array.astype(bytes)[::-1],
    "list": lambda array: array.tolist(),
    "set": lambda array: set(array.tolist()),
    "range": lambda array: range(array[0], array[-1] + 1),
    "generator": lambda array: (key for key in array.tolist()),
    "str list": lambda array: [str(key) for key in array],
    "mixed list": lambda array: [(int, str, float)[key % 3](key) for key in array],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_container_gives_the_same_sketch(form):
    assert_holds(FORMS[form](np.arange(-100, 300)), range(-100, 300))


@pytest.mark.parametrize("keys", [[], iter([]), *(np.empty(0, code) for code in "lBdSUO")])
def test_no_keys(keys):
    assert_holds(keys, [])


def test_input_longer_than_a_batch_loses_nothing():
    count = 150_000
    whole = sketch_of(np.arange(count), k=count + 1)
    assert whole.estimate().value == count
    assert sketch_of(iter(range(count)), k=count + 1) == whole
    assert sketch_of(np.arange(count).astype(bytes), k=count + 1) == whole
    mostly_zero = np.zeros(2**22 + 2, np.int8)
    mostly_zero[-3:] = [1, 2, 3]
    assert_holds(mostly_zero, range(4))


def test_update_leaves_its_input_alone():
    keys = np.arange(10_000, dtype=np.uint64)
    sketch_of(keys)
    assert np.array_equal(keys, np.arange(10_000))
    assert keys.flags.writeable


@pytest.mark.parametrize(
    "same",
    [
        [42, "42", b"42", 42.0, np.uint8(42), np.float32(42), Decimal("42.00"), bytearray(b"42")],
        [-1, 2**64 - 1, "-1", "18446744073709551615", np.int8(-1)],
        [-(2**63), 2**63],
        [0, 0.0, -0.0, "0"],
        [2**70, str(2**70), float(2**70)],
        [1.5, "1.5", Decimal("1.50")],
        [True, np.True_, "true"],
        ["blåbær", "blåbær".encode()],
        [UUID(int=7), str(UUID(int=7))],
    ],
    ids=lambda same: repr(same[0]),
)
def test_the_same_key(same):
    together = sketch_of(same)
    assert together.estimate().value == 1
    assert all(sketch_of([key]) == together for key in same)


@pytest.mark.parametrize(
    "different",
    [
        [42, "042", "+42", "4 2", " 42", "42 ", "42\0"],
        [2**53, 2**53 + 1],
        [-1, 2**63, 2**63 + 1],
        [0, 1, 2**64, 2**64 + 1, 2**65, -(2**64), -(2**63) - 1, 2**63 - 1, 10**40, 10**40 + 1],
        [True, 1, False, 0],
        ["ada", "Ada", "ADA", " ada"],
        ["\ud800", "\ud801", "?", "\ufffd"],
        [1, 1.5, float("inf"), float("-inf")],
    ],
    ids=lambda different: ascii(different[:2]),
)
def test_different_keys(different):
    one_by_one = Sketch(k=64)
    for key in different:
        one_by_one.update([key])
    assert one_by_one.estimate().value == len(different)
    assert sketch_of(different) == one_by_one


@pytest.mark.parametrize(
    "keys",
    [
        [None, 7, "", b"", float("nan")],
        ["", "7"],
        np.array(["", "7"]),
        np.array([b"", b"7"]),
        np.array([np.nan, 7]),
    ],
)
def test_what_is_no_key_is_skipped(keys):
    assert_holds(keys, [7])


@pytest.mark.parametrize("keys", ["abc", b"abc"])
def test_a_lone_string_is_not_taken_for_its_letters(keys):
    with pytest.raises(TypeError, match="use add for a single key"):
        sketch_of(keys)


@pytest.mark.parametrize("keys", [[{}], [1, object()], np.array([1j]), [((1, 2), 3)]])
def test_other_types_are_refused(keys):
    with pytest.raises(TypeError, match="a key must be a number, a str"):
        sketch_of(keys)


def test_add_takes_one_key_of_any_kind():
    keys, one_by_one = (
        [*range(5000), "ada", b"x", None, 2.0, 1.5, (1, "a"), UUID(int=7)],
        Sketch(k=1000),
    )
    for key in keys:
        one_by_one.add(key)
    assert one_by_one == sketch_of(keys, 1000)
    with pytest.raises(TypeError, match="not dict"):
        one_by_one.add({})
    assert one_by_one == sketch_of(keys, 1000)


def test_a_copy_goes_its_own_way():
    original = Sketch(k=64, seed=3)
    original.add("ada")
    copy = original.copy()
    copy.add("bob")
    original.update(["cy", "di"])
    assert (copy.estimate().value, original.estimate().value) == (2, 3)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_pickle_takes_more_keys(version):
    stored = (Path(__file__).parents[1] / "fixtures" / f"pickle-v{version}.b64").read_bytes()
    loaded, fresh = pickle.loads(b64decode(stored)), Sketch(k=64, seed=7)
    fresh.update([*range(1000), "ada"])
    assert loaded == fresh
    for sketch in loaded, fresh:
        sketch.update(np.arange(50_000))
        sketch.update([f"user {number}" * 9 for number in range(50_000)])
        sketch.update([(number, "a") for number in range(50_000)])
    assert loaded == fresh

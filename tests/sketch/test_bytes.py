import struct
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bottomk import Sketch, overlap
from bottomk.errors import ConfigError, DataError
from bottomk.sketch.shape import KINDS
from tests.support import reference
from tests.support.sketches import sketch_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
STATES = {"empty": [], "exact": [1, "two", b"three"], "estimating": [*range(1000), "ada"]}
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=400)


def fixture(kind, state):
    return bytes.fromhex((FIXTURES / f"{kind}-{state}.hex").read_text())


@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize("kind", KINDS)
class TestFrozenBytes:
    """Sketches in files and state topics look like these: they must never change."""

    def test_are_written_and_read(self, kind, state):
        data, sketch = fixture(kind, state), sketch_of(STATES[state], 16, seed=7, kind=kind)
        assert sketch.to_bytes() == data == reference.Hash(7).sketch_bytes(kind, 16, STATES[state])
        for form in (bytes, bytearray, memoryview):
            read = Sketch.from_bytes(form(data))
            assert (read, read.estimate()) == (sketch, sketch.estimate())

    @pytest.mark.parser
    def test_any_cut_extension_or_flipped_bit_is_noticed(self, kind, state):
        data = fixture(kind, state)
        number = int.from_bytes(data)
        flipped = [(number ^ 1 << bit).to_bytes(len(data)) for bit in range(8 * len(data))]
        for damaged in [*(data[:size] for size in range(len(data))), data + b"\0", *flipped]:
            with pytest.raises(DataError, match="not a readable sketch"):
                Sketch.from_bytes(damaged)


def forged(hashes=(), version=1, kind=0, halvings=0, zero=0, k=4):
    """Bytes with a right checksum and any content."""
    header = b"BTMK" + struct.pack("<4B2I", version, kind, halvings, zero, k, len(hashes))
    body = header + Sketch(k=2).to_bytes()[16:24] + struct.pack(f"<{len(hashes)}Q", *hashes)
    return reference.sealed(body)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"version": 2}, "a newer bottomk"),
        ({"version": 0}, "impossible"),
        ({"kind": 2}, "impossible"),
        ({"halvings": 1}, "impossible"),
        ({"kind": 1, "halvings": 64}, "impossible"),
        ({"zero": 1}, "impossible"),
        ({"k": 1}, "impossible"),
        ({"k": 2**32 - 1}, "impossible"),
        ({"hashes": [1, 2, 3, 4, 5]}, "impossible"),
        ({"hashes": [2, 1]}, "out of order"),
        ({"hashes": [1, 1]}, "out of order"),
        ({"hashes": [0]}, "out of range"),
        ({"hashes": [2**63], "kind": 1, "halvings": 1}, "out of range"),
    ],
)
def test_a_right_checksum_does_not_excuse_wrong_content(fields, message):
    with pytest.raises(DataError, match=message):
        Sketch.from_bytes(forged(**fields))


HASHES = st.sets(st.integers(1, 9) | st.integers(0, 2**64 - 1) | st.just(2**64 - 1), max_size=4)
FORGED = st.builds(
    forged,
    HASHES.map(sorted),
    kind=st.integers(0, 1),
    halvings=st.just(0) | st.integers(0, 64),
    k=st.integers(2, 4) | st.just(2**26),
)


@st.composite
def overwritten(draw):
    body = bytearray(fixture(draw(st.sampled_from(KINDS)), draw(st.sampled_from([*STATES])))[:-4])
    for _ in range(draw(st.integers(1, 3))):
        body[draw(st.integers(0, len(body) - 1))] = draw(st.integers(0, 255))
    return reference.sealed(bytes(body))


@pytest.mark.parser
@seeded
@given(st.binary() | FORGED | overwritten())
def test_any_bytes_give_a_working_sketch_or_a_data_error(data):
    try:
        sketch = Sketch.from_bytes(data)
    except DataError:
        return
    assert sketch.to_bytes() == (sketch | sketch).to_bytes() == data
    for estimate in (sketch.estimate(), *vars(overlap(sketch, sketch)).values()):
        assert 0 <= estimate.lower <= estimate.value <= estimate.upper


def test_the_seed_is_needed_only_to_add_keys():
    original = sketch_of(range(500), seed=7)
    blind = Sketch.from_bytes(original.to_bytes())
    assert overlap(blind, original).jaccard.value == 1
    with pytest.raises(ConfigError, match="pass its seed"):
        blind.update([1])
    with pytest.raises(ConfigError, match="another seed"):
        Sketch.from_bytes(original.to_bytes(), seed=0)
    for able in (Sketch.from_bytes(original.to_bytes(), seed=7), blind | original):
        able.update(range(900))
        assert able == sketch_of(range(900), seed=7)

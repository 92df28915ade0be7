"""What an earlier release stored must open whole, and no bytes may do worse than a DataError.

Never regenerate the fixtures: a new format version gets new ones.
"""

import io
import json
import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bottomk.counting.query.counter_state import counter_states_of, reading_plan
from bottomk.counting.query.saved_codec import decode_saved
from bottomk.counting.query.selection import listed, select
from bottomk.counting.state.codec import decode, decode_progress, encode_manifest
from bottomk.counting.state.partition_state import PartitionState
from bottomk.errors import DataError
from tests.support.frozen import COMMITS, SAVED, STATE, frozen_results, without_times

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=1500)
MANIFEST = decode(STATE[0].value)[1]


def everything(counter_states):
    return [
        each for own in counter_states.values() for each in listed(select(own, {}, None, None), 0)
    ]


def test_a_frozen_saved_file_opens_whole():
    assert without_times(everything(decode_saved(io.BytesIO(SAVED).read))) == frozen_results()


def test_frozen_commits_are_read():
    assert sum(decode_progress(metadata).totals.read for metadata in COMMITS) == 400


@pytest.mark.parser
def test_any_cut_or_changed_byte_of_a_saved_file_is_noticed():
    for at in range(0, len(SAVED), 3):
        for damaged in SAVED[:at], SAVED[:at] + bytes([SAVED[at] ^ 4]) + SAVED[at + 1 :]:
            with pytest.raises(DataError):
                decode_saved(io.BytesIO(damaged).read)


@st.composite
def resealed(draw, records):
    """Changed bytes under a right checksum."""
    body = bytearray(draw(st.sampled_from(records))[:-4])
    numbers = st.sampled_from([b"0", b"-1", b"null", b"[]", b"9" * 18, b"9" * 30])
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(body) - 1))
        new = draw(st.binary(min_size=1, max_size=1) | numbers)
        body[at : at + draw(st.sampled_from([1, len(new)]))] = new
    return bytes(body) + zlib.crc32(body).to_bytes(4, "little")


@pytest.mark.parser
@seeded
@given(st.binary() | resealed([record.value for record in STATE if record.value]))
def test_any_state_record_is_merged_or_refused(value):
    state = PartitionState(reading_plan(MANIFEST), MANIFEST)
    try:
        state.read(0, b"key", value)
    except DataError:
        return
    for record in everything(counter_states_of(state, MANIFEST)):
        assert 0 <= record["lower"] <= record["estimate"] <= record["upper"]


@pytest.mark.parser
@seeded
@given(resealed([encode_manifest(MANIFEST)]))
def test_a_saved_file_with_any_manifest_is_read_or_refused(manifest):
    rest = SAVED[9 + int.from_bytes(SAVED[5:9], "little") :]
    data = SAVED[:5] + len(manifest).to_bytes(4, "little") + manifest + rest
    try:
        records = everything(decode_saved(io.BytesIO(data).read))
    except DataError:
        return
    assert all(record["lower"] <= record["estimate"] <= record["upper"] for record in records)


@pytest.mark.parser
@seeded
@given(st.text() | resealed([each.encode() + b"...." for each in COMMITS]))
def test_any_commit_metadata_is_ours_foreign_or_refused(metadata):
    text = metadata if isinstance(metadata, str) else metadata[:-4].decode(errors="replace")
    try:
        progress = decode_progress(text)
    except DataError:
        return
    assert progress is None or progress.offset == json.loads(text)["offset"]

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
from bottomk.counting.query.saved_codec import decode_saved, encode_saved
from bottomk.counting.query.selection import listed, select
from bottomk.counting.state.codec import decode
from bottomk.counting.state.commit_metadata import decode_progress
from bottomk.counting.state.partition_state import PartitionState
from bottomk.errors import DataError
from tests.support.frozen import V1, V2, VERSIONS, without_times

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=1500)
each_version = pytest.mark.parametrize("frozen", VERSIONS, ids=["v1", "v2"])
MANIFESTS = [decode(each.state[0].value)[1] for each in VERSIONS]


def everything(counter_states):
    return [
        each
        for own in counter_states.values()
        for each in listed(select(own, {}, None, None, 0), 0)
    ]


@each_version
def test_a_frozen_saved_file_opens_whole(frozen):
    found = everything(decode_saved(io.BytesIO(frozen.saved).read))
    assert without_times(found) == frozen.saved_results


@each_version
def test_a_saved_file_gets_the_lowest_version_that_can_hold_it(frozen):
    states = decode_saved(io.BytesIO(frozen.saved).read).values()
    assert b"".join(encode_saved(list(states)))[:5] == frozen.saved[:5]


@each_version
def test_frozen_commits_are_read(frozen):
    read = sum(decode_progress(metadata).totals.read for metadata in frozen.commits)
    assert read == len(frozen.lines("events.jsonl"))


@pytest.mark.parser
@each_version
def test_any_cut_or_changed_byte_of_a_saved_file_is_noticed(frozen):
    saved = frozen.saved
    for at in range(0, len(saved), 3 if frozen is V1 else 29):
        for damaged in saved[:at], saved[:at] + bytes([saved[at] ^ 4]) + saved[at + 1 :]:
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
@given(st.binary() | resealed([record.value for record in V1.state + V2.state if record.value]))
def test_any_state_record_is_merged_or_refused(value):
    manifest = MANIFESTS[value[4:5] == b"\2"]
    state = PartitionState(reading_plan(manifest), manifest)
    try:
        state.read(0, b"key", value)
    except DataError:
        return
    for record in everything(counter_states_of([state], manifest)):
        assert 0 <= record["lower"] <= record["estimate"] <= record["upper"]


@pytest.mark.parser
@seeded
@given(
    resealed([each.saved[9 : 9 + int.from_bytes(each.saved[5:9], "little")] for each in VERSIONS])
)
def test_a_saved_file_with_any_manifest_is_read_or_refused(manifest):
    saved = (V2 if b"to_date" in manifest or b"hopping" in manifest else V1).saved
    rest = saved[9 + int.from_bytes(saved[5:9], "little") :]
    data = saved[:5] + len(manifest).to_bytes(4, "little") + manifest + rest
    try:
        records = everything(decode_saved(io.BytesIO(data).read))
    except DataError:
        return
    assert all(record["lower"] <= record["estimate"] <= record["upper"] for record in records)


@pytest.mark.parser
@seeded
@given(st.text() | resealed([each.encode() + b"...." for each in V1.commits + V2.commits]))
def test_any_commit_metadata_is_ours_foreign_or_refused(metadata):
    text = metadata if isinstance(metadata, str) else metadata[:-4].decode(errors="replace")
    try:
        progress = decode_progress(text)
    except DataError:
        return
    assert progress is None or progress.offset == json.loads(text)["offset"]

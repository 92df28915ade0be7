"""Parquet's INT96 times, which are instants in UTC to the nanosecond, in any year."""

import json
from datetime import datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bottomk.records.files.reader import FileOptions, read_file
from tests.support.columns import field_paths, table
from tests.support.expressions import estimates
from tests.support.file_commands import counts

FAR = [datetime(9999, 12, 31), None, datetime(1, 1, 1), datetime(2026, 1, 5, 3)]
TEXTS = ["9999-12-31T00:00:00", "", "0001-01-01T00:00:00", "2026-01-05T03:00:00"]


@pytest.fixture
def write(tmp_path):
    def write(**columns):
        path = tmp_path / "t.parquet"
        pq.write_table(pa.table(columns), path, use_deprecated_int96_timestamps=True)
        return str(path)

    return write


def read(path, *fields):
    (chunk,) = read_file(path, FileOptions(), field_paths(*fields))
    return list(table(chunk.records).values())


def test_every_year_is_read_at_any_depth(write):
    path = write(at=FAR, s=[{"n": 1, "at": at} for at in FAR], l=[[{"at": at}] for at in FAR])
    assert read(path, "at", "s.at", "l[0].at", "s.n") == [TEXTS, TEXTS, TEXTS, ["1"] * 4]


def test_nanoseconds_survive_beside_a_far_year(write):
    path = write(at=pa.array([1, 0], pa.timestamp("ns")))
    options = {"use_deprecated_int96_timestamps": True, "use_dictionary": False}
    pq.write_table(pq.read_table(path), path, compression="none", write_statistics=False, **options)
    with open(path, "r+b") as file:
        # Each is nanoseconds and a Julian day. pyarrow cannot write these two side by side.
        midnight, last_day = bytes(8) + (2_440_588).to_bytes(4, "little"), 5_373_484
        file.seek(file.read().rindex(midnight) + 8)
        file.write(last_day.to_bytes(4, "little"))
    assert read(path, "at") == [["1970-01-01T00:00:00.000000001", TEXTS[0]]]


@pytest.mark.parametrize(
    "options", [("--time-field", "at"), ("--each", "l", "--time-field", "l.at")]
)
def test_it_is_an_instant_in_utc(write, options):
    times = [datetime(2026, 1, 5, 3), datetime(2026, 1, 5, 12)]
    path = write(u=[1, 2], at=times, l=[[{"at": at}] for at in times])
    results = counts(
        path, "--key", "u", "--window", "1d", "--timezone", "America/New_York", *options
    )
    assert estimates(results) == {"2026-01-04T05:00:00Z": 1, "2026-01-05T05:00:00Z": 1}


def test_send_keeps_the_keys_and_says_that_the_zone_is_left_out(write):
    (chunk,) = read_file(write(at=FAR), FileOptions(payloads=True), [])
    assert [json.loads(row)["at"] or "" for row in chunk.payloads.tolist()] == TEXTS
    (note,) = chunk.notes
    assert note.is_warning
    assert "UTC" in note.text

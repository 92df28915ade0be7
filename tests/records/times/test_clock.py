"""Event times, from a field or from Kafka's timestamps."""

import json
from datetime import datetime

import numpy as np
import pytest

from bottomk.records.batch import Records
from bottomk.records.formats.decoders import Formats
from bottomk.records.times.clock import MAX_AHEAD_MS, Clock
from bottomk_kernels.parsing.times import NO_TIME
from tests.support.columns import decode

NOON_MS = 1_767_614_400_000  # 2026-01-05T12:00:00Z
NOW_MS = NOON_MS + 365 * 86_400_000


def read(values, time_format=None, timezone="UTC"):
    records = decode(Formats(), [json.dumps({"at": value}).encode() for value in values], "at")
    times_ms, causes = Clock("at", time_format, timezone).read(records, NOW_MS)
    return times_ms.tolist(), causes


@pytest.mark.parametrize(
    ("text", "after_noon_ms"),
    [
        ("2026-01-05T12:00:00Z", 0),
        ("2026-01-05T12:00Z", 0),
        ("2026-01-05T12:00:00.25Z", 250),
        ("2026-01-05T12:00:00.999999999Z", 999),
        ("2026-01-05T17:30:00+05:30", 0),
        ("2026-01-04 23:00:00-13:00", 0),
        ("2026-01-05T13:00:00+0100", 0),
        ("20260105T120000Z", 0),
    ],
)
def test_an_offset_outranks_the_zone(text, after_noon_ms):
    assert read([text], timezone="Asia/Tokyo") == ([NOON_MS + after_noon_ms], {})


@pytest.mark.parametrize(
    ("text", "offset"),
    [
        ("2026-01-05T12:00:00", "+01:00"),
        ("2026-07-05 12:00:00.250", "+02:00"),
        ("2026-01-05T00:00", "+01:00"),
        # The hour that is skipped and the hour that comes twice take the offset from before.
        ("2026-03-29T02:30:00", "+01:00"),
        ("2026-10-25T02:30:00", "+02:00"),
    ],
)
def test_a_time_without_an_offset_is_in_the_zone(text, offset):
    for timezone, suffix in [("Europe/Copenhagen", offset), ("UTC", "Z")]:
        expected_ms = 1000 * datetime.fromisoformat(text + suffix).timestamp()
        assert read([text], timezone=timezone) == ([expected_ms], {})


@pytest.mark.parametrize("spell", [lambda number: number, str], ids=["number", "string"])
@pytest.mark.parametrize(
    ("unit", "number", "after_noon_ms"),
    [
        ("s", NOON_MS // 1000, 0),
        ("s", NOON_MS / 1000 + 0.25, 250),
        ("ms", NOON_MS + 1, 1),
        ("ms", float(NOON_MS), 0),
        ("us", NOON_MS * 10**3 + 1999, 1),
        ("ns", NOON_MS * 10**6 + 1_999_999, 1),
    ],
)
def test_epoch_numbers_with_and_without_their_unit(unit, number, after_noon_ms, spell):
    for time_format in (None, unit):
        assert read([spell(number)], time_format, "Asia/Tokyo") == ([NOON_MS + after_noon_ms], {})


def test_a_given_unit_is_never_guessed():
    assert read([NOON_MS // 1000, 5], "ms") == ([NOON_MS // 1000, 5], {})


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (None, "time field 'at' is missing"),
        ("soon", "time field 'at' holds 'soon', which is not a time; see --time-format"),
        ("2026-02-30T12:00:00Z", "which is not a time"),
        (True, "which is not a time"),
        ({"$date": NOON_MS}, "time field 'at' is an object"),
        ([NOON_MS], "time field 'at' is an array"),
        ("03/04/2026", "add --time-format dmy or --time-format mdy"),
        ("9" * 1000, "too long for a time"),
        (NOW_MS + MAX_AHEAD_MS + 1, "more than an hour ahead"),
        (10**29, "more than an hour ahead"),
        ("0001-01-01T00:00:00", "before the year 1000"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_unreadable_time_has_a_cause_and_spares_its_neighbours(value, cause):
    times_ms, causes = read([NOON_MS, value, "2026-01-05T13:00"], timezone="Europe/Copenhagen")
    assert (times_ms, list(causes)) == ([NOON_MS, NO_TIME, NOON_MS], [1])
    assert cause in causes[1]


def test_kafka_timestamps():
    stamps = [NOON_MS, -1, NOW_MS + MAX_AHEAD_MS, NOW_MS + MAX_AHEAD_MS + 1]
    records = Records(len(stamps), {}, timestamps_ms=np.array(stamps))
    times_ms, causes = Clock(None, None, "Asia/Tokyo").read(records, NOW_MS)
    assert times_ms.tolist() == [NOON_MS, NO_TIME, stamps[2], NO_TIME]
    assert "name a field with --time-field" in causes[1]
    assert "ahead" in causes[3]
    assert records.timestamps_ms.tolist() == stamps


def doubt(value, time_format=None):
    values = ["1985-01-05T12:00"] * 50 + [None, value]
    records = decode(Formats(), [json.dumps({"at": each}).encode() for each in values], "at")
    clock = Clock("at", time_format, "UTC")
    return clock.doubt(records, clock.read(records, NOW_MS)[0])


@pytest.mark.parametrize(
    ("value", "time_format", "reading"),
    [
        (20458, None, "1970-01-01"),
        (46027.5, "dmy", "1970-01-01"),
        (0, None, "1970-01-01"),
        ("260105100000", None, "1978-03-30"),
        (639032040000000000, None, "1990-04-02"),
        (2026010510, None, "%Y%m%d%H"),
        (NOON_MS // 1000, "ms", "1970-01-21"),
        (46027, "days", "2096-01-07"),
        (10**29, None, "outside the years"),
    ],
)
def test_a_number_in_an_unlikely_era_gets_a_warning(value, time_format, reading):
    warning = doubt(value, time_format)
    assert f"time field 'at' holds {value}" in warning
    assert reading in warning
    assert "--time-format s, ms, us, ns, days, excel, ticks" in warning


@pytest.mark.parametrize("value", [NOON_MS, 19850105, 202601051000, "5 Jan 1985", "x"])
def test_a_clear_time_gets_no_warning(value):
    assert doubt(value) is None

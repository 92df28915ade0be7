"""Where windows begin and end."""

import numpy as np
import pytest

from bottomk.counting.plan.calendar import Calendar
from bottomk.counting.plan.options import make_plan
from bottomk.errors import ConfigError
from tests.support.file_commands import invoke, written
from tests.support.local_app import ms, offline


@pytest.mark.parametrize(
    ("length", "zone", "time", "start", "end"),
    [
        ("1h", "UTC", "2026-01-05T10:00", "2026-01-05T10:00", "2026-01-05T11:00"),
        ("1h", "UTC", "1969-12-31T23:59:59.999", "1969-12-31T23:00", "1970-01-01T00:00"),
        ("1h", "Asia/Kolkata", "2026-01-05T10:00", "2026-01-05T09:30", "2026-01-05T10:30"),
        ("1w", "UTC", "2026-01-11T23:00", "2026-01-05T00:00", "2026-01-12T00:00"),
        ("1mo", "Europe/Copenhagen", "2026-03-15T00:00", "2026-02-28T23:00", "2026-03-31T22:00"),
        ("3mo", "UTC", "2026-05-15T00:00", "2026-04-01T00:00", "2026-07-01T00:00"),
        # Days of 23 and of 25 hours, and one whose midnight never comes.
        ("1d", "Europe/Copenhagen", "2026-03-29T12:00", "2026-03-28T23:00", "2026-03-29T22:00"),
        ("1d", "Europe/Copenhagen", "2026-10-25T22:30", "2026-10-24T22:00", "2026-10-25T23:00"),
        ("1d", "America/Sao_Paulo", "2018-11-04T12:00", "2018-11-04T03:00", "2018-11-05T02:00"),
        # The hour that occurs twice is two windows.
        ("1h", "Europe/Copenhagen", "2026-10-25T01:30", "2026-10-25T01:00", "2026-10-25T02:00"),
    ],
)
def test_the_window_of_a_time(length, zone, time, start, end):
    calendar = Calendar(length, length, zone)
    pane = calendar.pane_of(ms(time))
    assert (calendar.start_of(pane), calendar.start_of(pane + 1)) == (ms(start), ms(end))


@pytest.mark.parametrize("zone", ["Europe/Copenhagen", "America/Havana", "Australia/Lord_Howe"])
@pytest.mark.parametrize("length", ["15m", "2h", "6h", "1d", "1w", "1mo"])
def test_every_time_of_a_year_lies_in_its_pane(zone, length):
    calendar = Calendar(length, length, zone)
    times = np.arange(ms("2026-01-01"), ms("2027-01-01"), 1_800_000)
    panes = calendar.panes_of(times)
    assert (calendar.starts_of(panes) <= times).all()
    assert (times < calendar.starts_of(panes + 1)).all()


@pytest.mark.parametrize(
    ("window", "hop", "zone", "message"),
    [
        ("1h", "7m", "UTC", "whole number of hops"),
        ("1mo", "1d", "UTC", "whole number of hops"),
        ("1d", "1s", "UTC", "at most 10,000 hops"),
        ("0", "0", "UTC", "cannot be 0"),
        ("1d", "1d", "Europe/Copenhagn", "did you mean 'Europe/Copenhagen'"),
    ],
)
def test_an_impossible_calendar_is_refused(window, hop, zone, message):
    with pytest.raises(ConfigError, match=message):
        Calendar(window, hop, zone)


def windows(events, **options):
    events = [{"user": number, "time": time} for number, time in enumerate(events)]
    records = offline(events, {"key": "user", "time_field": "time", **options})
    return sorted((*each["window"].values(), each["estimate"]) for each in records)


def test_month_to_date_follows_the_local_calendar():
    events = ["2025-03-29T12:00", "2025-03-31T23:30", "2025-04-01T00:30"]
    found = windows(events, window="1mo", cumulate="1d", timezone="Europe/Copenhagen")
    assert found[:4] == [
        ("2025-02-28T23:00:00Z", "2025-03-29T23:00:00Z", 1),
        ("2025-02-28T23:00:00Z", "2025-03-30T22:00:00Z", 1),
        ("2025-02-28T23:00:00Z", "2025-03-31T22:00:00Z", 2),
        ("2025-03-31T22:00:00Z", "2025-04-01T22:00:00Z", 1),
    ]
    assert len(found) == 3 + 30


def test_a_cumulative_day_has_its_25_hours():
    found = windows(["2025-10-26T00:10"], window="1d", cumulate="1h", timezone="Europe/Copenhagen")
    assert (len(found), found[-1][:2]) == (25, ("2025-10-25T22:00:00Z", "2025-10-26T23:00:00Z"))


@pytest.mark.parametrize(
    ("window", "offset", "zone", "bounds"),
    [
        ("1w", "-1d", "UTC", ("2025-03-30T00:00:00Z", "2025-04-06T00:00:00Z")),
        ("1d", "6h", "Europe/Copenhagen", ("2025-03-29T05:00:00Z", "2025-03-30T04:00:00Z")),
        ("1mo", "14d", "UTC", ("2025-03-15T00:00:00Z", "2025-04-15T00:00:00Z")),
        ("1h", "15m", "UTC", ("2025-03-30T02:15:00Z", "2025-03-30T03:15:00Z")),
    ],
)
def test_an_offset_moves_the_boundaries_on_the_wall_clock(window, offset, zone, bounds):
    found = windows(["2025-03-30T03:00:00Z"], window=window, window_offset=offset, timezone=zone)
    assert found == [(*bounds, 1)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"window": "1mo", "cumulate": "1w"}, "whole number of steps"),
        ({"window": "1d", "cumulate": "1h", "hop": "1h"}, "not both"),
        ({"cumulate": "1h"}, "no meaning without a window"),
    ],
)
def test_a_step_must_fit_its_window(options, cause):
    with pytest.raises(ConfigError, match=cause):
        make_plan(options)


@pytest.mark.parametrize(
    ("month", "window", "warns"), [(7, "1h", True), (1, "1h", False), (7, "30m", False)]
)
def test_hours_that_miss_the_local_hour_are_warned_of(month, window, warns, tmp_path):
    path = written(tmp_path / "a.jsonl", f'{{"u":1,"t":"2025-0{month}-10T10:00:00Z"}}')
    times = ["--time-field", "t", "--window", window, "--timezone", "Australia/Lord_Howe"]
    assert ("local hour" in invoke("count", path, "--key", "u", *times).stderr) == warns

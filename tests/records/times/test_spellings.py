import random
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bottomk.errors import ConfigError
from bottomk.records.times.spellings import (
    Unreadable,
    asks_for_order,
    check_time_format,
    parse_time,
)
from bottomk.sketch.texts import Texts
from bottomk_kernels.parsing import times

SPELLINGS = {
    "2026-01-05T00:00": [
        *("2026-01-05", "2026/01/05", "2026/1/5", "2026.01.05", "20260105", "2026-W02-1"),
        *("5 Jan 2026", "05-JAN-26", "05JAN2026", "5th of January, 2026", "5. January 2026"),
        *("January 5, 2026", "Jan. 5th 2026", "Monday, January 5, 2026", "2026-Jan-05"),
        *("05.01.2026", "5.1.26", "5. 1. 2026", " 2026-01-05\u00a0", "2026-01-05 12:00 AM"),
    ],
    "2026-01-05T22:30": [
        *("2026-01-05 10:30 PM", "Jan 5, 2026, 10:30\u202fp.m.", "January 5, 2026 at 10:30pm"),
        *(
            "20260105223000",
            "202601052230",
            "20260105223000000",
            "5 Jan 22:30:00 2026",
            "20260105T2230",
            "05.01.2026 22.30",
            "Mon Jan  5 22:30:00 2026",
        ),
    ],
    "2026-01-05T12:05": ["2026/01/05 12:05 PM"],
    "2026-01-05T10:30Z": [
        *("2026-01-05 10:30:00 UTC", "2026-01-05t10:30z", "20260105T103000Z", "1767609000"),
        *("Mon, 05 Jan 2026 11:30:00 +0100", "Mon, 5 Jan 2026 04:30 CST", "1.767609e12"),
        *("[05/Jan/2026:03:30:00 -0700]", "05/Jan/2026:16:00:00 +0530", "2026-01-05 11:30+01"),
        *("Mon Jan 5 10:30:00 UTC 2026", "2026-01-05 11:30:00 +0100 CET"),
        "Mon Jan 05 2026 11:30:00 GMT+0100 (Central European Standard Time)",
        "2026-01-05T11:30+01:00[Europe/Copenhagen]",
    ],
    "2026-04-13T00:00": ["13/04/2026", "4/13/2026", "13-04-2026", "4/13/26"],
    "2026-04-04T00:00": ["04/04/2026"],
    "2016-12-31T23:59:59.5Z": ["2016-12-31T23:59:60.5Z"],
    "1970-01-01T12:47:07Z": ["46027"],
}


def expected(iso: str) -> tuple[int, bool]:
    instant = datetime.fromisoformat(iso.removesuffix("Z") + "Z")
    return round(instant.timestamp() * 1000), not iso.endswith("Z")


@pytest.mark.parametrize("iso", SPELLINGS)
def test_usual_spellings(iso):
    found = {text: parse_time(text.encode(), None) for text in SPELLINGS[iso]}
    assert found == dict.fromkeys(SPELLINGS[iso], expected(iso))


@pytest.mark.parametrize(
    ("text", "time_format", "iso"),
    [
        ("03/04/2026", "dmy", "2026-04-03"),
        ("03/04/2026", "mdy", "2026-03-04"),
        ("03.04.26", "mdy", "2026-03-04"),
        ("2026/03/04", "dmy", "2026-03-04"),
        ("26|04|03", "%y|%m|%d", "2026-04-03"),
        ("20260105", "s", "1970-08-23T11:48:25Z"),
        ("202601051000", "ms", "1976-06-02T22:04:11Z"),
        ("20458", "days", "2026-01-05"),
        ("-1", "days", "1969-12-31"),
        ("2026-01-05", "days", "2026-01-05"),
        ("46027", "excel", "2026-01-05"),
        ("46027,4375", "excel", "2026-01-05T10:30"),
        ("46027.45833", "excel", "2026-01-05T11:00"),
        ("46027.416666666664", "excel", "2026-01-05T10:00"),
        ("639032040000000000", "ticks", "2026-01-05T10:00Z"),
        ("1500", "ms", "1970-01-01T00:00:01.5Z"),
        ("2026 10 UTC", "%Y %H %Z", "2026-01-01T10:00Z"),
    ],
)
def test_a_format_settles_it(text, time_format, iso):
    check_time_format(time_format)
    assert parse_time(text.encode(), time_format) == expected(iso if "T" in iso else iso + "T00")


def cause_of(text: str, time_format: str | None = None) -> str:
    with pytest.raises(Unreadable) as raised:
        parse_time(text.encode(), time_format)
    return raised.value.cause("at")


@pytest.mark.parametrize("text", ["03/04/2026", "3-4-2026 10:30", "13/04/26"])
def test_an_ambiguous_date_names_the_options(text):
    cause = cause_of(text)
    assert asks_for_order(cause)
    assert "--time-format dmy" in cause
    assert "--time-format mdy" in cause


@pytest.mark.parametrize(
    "text",
    [
        *("", "soon", "2026-02-30", "13/13/2026", "5 Foo 2026", "10:30", "Jan 5", "x" * 500),
        *("2026-01-05 13:00 PM", "2026-01-05 10:30 IST", "2026-01-05+01:00", "Feb 30 10:30:00"),
    ],
)
def test_what_is_no_time(text):
    assert not asks_for_order(cause_of(text))


@pytest.mark.parametrize(
    ("text", "reference", "iso"),
    [
        ("Jan  5 10:00:00", "2026-01-05T10:00Z", "2026-01-05T10:00"),
        ("Jan  5 10:00:00", "2026-01-03T10:00Z", "2026-01-05T10:00"),
        ("Jan  5 10:00:01", "2026-01-03T10:00Z", "2025-01-05T10:00:01"),
        ("Dec 31 23:59:59.5", "2026-01-01T00:00Z", "2025-12-31T23:59:59.5"),
        ("Jan 1 00:00:01", "2025-12-31T23:59Z", "2026-01-01T00:00:01"),
        ("Feb 29 12:00:00", "2026-06-01T00:00Z", "2024-02-29T12:00"),
        ("Mon 5 Jan 10:00 +0100", "2026-06-01T00:00Z", "2026-01-05T09:00Z"),
        ("05-Jan 10:00:00", "2026-06-01T00:00Z", "2026-01-05T10:00"),
        ("January 5, 10:00 PM", "2026-06-01T00:00Z", "2026-01-05T22:00"),
    ],
)
def test_a_time_with_no_year_is_in_the_latest_one_that_fits(text, reference, iso):
    assert parse_time(text.encode(), None, expected(reference)[0]) == expected(iso)
    assert "has no year" in cause_of(text)


def test_every_second_survives_each_way_of_counting_it():
    rng = random.Random("units")
    for _ in range(500):
        time = datetime(1971, 1, 1) + timedelta(seconds=rng.randrange(2 * 10**9))
        excel = (time - datetime(1899, 12, 30)) / timedelta(1)
        ticks = (time - datetime(1, 1, 1)) // timedelta(microseconds=1) * 10
        local_ms, _ = expected(time.isoformat())
        for text, time_format in [
            (f"{excel:.{rng.randrange(7, 13)}f}", "excel"),
            (repr((time - datetime(1970, 1, 1)) / timedelta(1)), "days"),
            (f"{time:%Y%m%d%H%M%S}", None),
            (f"{time:%d/%b/%Y:%H:%M:%S}", None),
        ]:
            assert parse_time(text.encode(), time_format) == (local_ms, True), text
        assert parse_time(b"%d" % ticks, "ticks") == (local_ms, False)
        syslog = f"{time:%b} {time.day:2} {time:%X}".encode()
        later_ms = local_ms + rng.randrange(-2 * 86_400_000, 360 * 86_400_000)
        assert parse_time(syslog, None, later_ms) == (local_ms, True), syslog


def test_a_given_order_is_never_swapped():
    assert "'dmy'" in cause_of("04/13/2026", "dmy")


@pytest.mark.parametrize("time_format", ["iso", "%Q", "%Y %Y", "%H:%M"])
def test_a_wrong_format_is_refused_before_any_record(time_format):
    with pytest.raises(ConfigError, match="time format"):
        check_time_format(time_format)


def near_kernel_spelling(rng: random.Random) -> bytes:
    def digits(count: int) -> str:
        return "".join(rng.choices(rng.choice(["0123456789", "09", "9", "012"]), k=count))

    def two(limit: int) -> str:
        return f"{rng.randrange(limit):02}"

    fraction = rng.choice(["", rng.choice(".,") + digits(rng.choice([0, 1, 3, 6, 9, 25, 120]))])
    if rng.random() < 0.3:
        text = rng.choice(["", "20260105", "1"]) + digits(rng.randrange(20)) + fraction
    else:
        text = f"{rng.choice([digits(4), '2024'])}-{two(14)}-{two(33)}"
        clock = f"{rng.choice('T ')}{two(25)}:{two(61)}" + rng.choice(["", f":{two(62)}{fraction}"])
        zone = rng.choice(["", "Z", f"{rng.choice('+-')}{two(25)}:{two(61)}"])
        text += rng.choice(["", clock + zone, clock + zone])
    if text and rng.random() < 0.2:
        at = rng.randrange(len(text))
        text = text[:at] + rng.choice(["", *"0-:.T Z+"]) + text[at + 1 :]
    return text.encode()


@pytest.mark.parametrize("time_format", [None, "dmy", "mdy"])
def test_agrees_with_the_kernel_wherever_that_reads(time_format):
    rng = random.Random(f"times {time_format}")
    texts = [near_kernel_spelling(rng) for _ in range(20_000)]
    times_ms, readings = np.zeros((2, len(texts)), np.int64)
    times.parse_times(*Texts.pack(texts), times_ms, readings)
    read = np.flatnonzero(readings != times.UNKNOWN)
    assert read.size > len(texts) // 3
    for row in read:
        from_kernel = times_ms[row], readings[row] == times.LOCAL
        assert parse_time(texts[row], time_format) == from_kernel, texts[row]


@pytest.mark.parser
@pytest.mark.parametrize("time_format", [None, "mdy"])
def test_the_kernel_reads_the_times_of_access_logs_alike(time_format):
    rng, texts = random.Random(f"log times {time_format}"), []
    for _ in range(3000):
        day = datetime.fromordinal(rng.choice([1, 3_652_059, *rng.sample(range(1, 10**6), 8)]))
        clock = ":".join(f"{rng.randrange(limit):02d}" for limit in (25, 61, 61))
        offset = f"{rng.choice('+-')}{rng.randrange(25):02d}{rng.randrange(61):02d}"
        text = bytearray(f"{day:%d/%b}/{day.year:04d}:{clock} {offset}".encode())
        text[rng.randrange(26)] = rng.choice(b"0123 :/-+aJ")
        texts.append(bytes(text))
    times_ms, readings = np.zeros((2, len(texts)), np.int64)
    times.parse_times(*Texts.pack(texts), times_ms, readings)
    read = np.flatnonzero(readings != times.UNKNOWN)
    assert read.size > len(texts) // 10
    for row in read:
        assert parse_time(texts[row], time_format) == (times_ms[row], False), texts[row]


PIECES = [*"0123456789-/.,: TZ+[]e٣", "2026", "Jan", "PM", "Mon", "UTC", "99", "W"]


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(
    st.lists(st.sampled_from(PIECES)).map(lambda pieces: "".join(pieces).encode()) | st.binary(),
    st.sampled_from([None, "dmy", "ns", "excel", "%Y%m%d %z"]),
)
def test_any_text_gives_a_time_or_a_cause(raw, time_format):
    try:
        time_ms, _ = parse_time(raw, time_format)
    except Unreadable as problem:
        assert problem.cause("at").isprintable()  # noqa: PT017
    else:
        assert abs(time_ms) < 2**62

"""Addresses in any form, hour() and weekday(), and the abbreviations of time zones."""

import random
from datetime import datetime
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bottomk.counting.plan.options import make_plan
from bottomk.records.batch import Records
from bottomk.records.formats.decoders import Formats
from bottomk.records.payloads import Message
from bottomk.records.times.clock import Clock
from tests.support.expressions import NOW_MS, Counted, computed
from tests.support.file_commands import counts, written

NEW_FORMS = {
    "192.0.2.1:5050": "192.0.2.1",
    "[2001:db8::1]:443": "2001:db8::1",
    "[fe80::1%eth0]:1": "fe80::1",
    "::ffff:192.0.2.1:80": "192.0.2.1",
    "wAACAQ==": "192.0.2.1",
    "IAENuAAAAAAAAAAAAAAAAQ==": "2001:db8::1",
    "-_-_-w==": "251.255.191.251",
}


def test_an_address_with_a_port_or_in_base64():
    others = {"2001:db8::1:443": "2001:db8::1:443", "none": "", "example.com:80": ""}
    forms = NEW_FORMS | others | {"sixteen letters.": "", "192.0.2.1:": "", "wAACAQA=": ""}
    assert computed("ip(a)", [{"a": text} for text in forms]) == list(forms.values())
    assert computed("net(a, 16)", [{"a": "192.0.2.1:80"}]) == ["192.0.0.0/16"]


def test_raw_bytes_are_an_address_even_if_they_spell_a_word():
    raw = [b"\xc0\0\2\n", b"none", bytes(10) + b"\xff\xff\xc0\0\2\1", b"192.168.100.1:80", b"abc"]
    expected = ["192.0.2.10", "110.111.110.101", "192.0.2.1", "192.168.100.1", ""]
    values = [msgspec.msgpack.encode({"a": each, "list": [each]}) for each in raw]
    assert computed("ip(a)", values, "msgpack") == expected
    assert computed("ip(list)", values, "msgpack") == [[each] for each in expected]


def test_a_schema_says_which_values_are_bytes(tmp_path):
    source = 'syntax = "proto3"; message Flow { bytes raw = 1; string word = 2; }'
    formats = Formats("protobuf", schema=str(written(tmp_path / "flow.proto", source)))
    values = [b"\x0a\4none\x12\4none"]
    assert computed("coalesce(ip(word), ip(raw))", values, formats) == ["110.111.110.101"]
    assert computed("ip(word)", values, formats) == [""]
    pq.write_table(pa.table({"raw": [b"none"], "word": ["none"]}), path := tmp_path / "t.parquet")
    for field, count in ("raw", 1), ("word", 0):
        (result,) = counts(path, "--key", field, "--where", f"{field} within 110.0.0.0/8")
        assert result["estimate"] == count


def test_bytes_of_no_declared_type_are_an_address_unless_they_spell_a_word():
    messages = [Message(b"{}", key=key) for key in (b"\xc0\0\2\1", b"none")]
    assert computed("ip(@key)", messages) == ["192.0.2.1", ""]
    assert computed(
        "ip(a[0])", [Message(b'["none"]')], fields={"a": "trim(@value)"}, formats="text"
    ) == [""]


def test_an_earlier_app_reads_only_plain_addresses_and_warns_if_it_meets_others():
    options = {"key": "host", "field": "host=ip(a)", "legacy": True}
    counted = Counted([{"a": text} for text in ["::1", *NEW_FORMS]], **options)
    assert counted.cells() == {"": 1}
    (warning,) = counted.warnings()
    assert "has a port" in warning
    assert Counted([{"a": "::1"}, {"a": "none"}], **options).warnings() == []


@pytest.mark.parametrize("zone", ["UTC", "Europe/Copenhagen", "Asia/Kathmandu", "America/St_Johns"])
def test_the_hour_and_the_weekday_are_those_of_the_zone(zone):
    rng = random.Random(zone)
    seconds = [rng.randrange(10**9, 2 * 10**9) for _ in range(300)]
    times = [datetime.fromtimestamp(each, ZoneInfo(zone)) for each in seconds]
    expected = [f"{time.isoweekday()} {time.hour}" for time in times]
    for values in seconds, [f"{time:%Y-%m-%d %H:%M}" for time in times]:
        records = [{"at": each} for each in values]
        assert computed("concat(weekday(at), ' ', hour(at))", records, timezone=zone) == expected


def test_what_is_no_time_has_no_hour():
    records = [{"u": 1, "at": at} for at in ("1969-12-31T23:00Z", "soon", None, ["2026-01-05"])]
    assert computed("hour(at)", records) == ["23", "", "", ["0"]]
    (warning,) = Counted(records, key="u", where="weekday(at) <= 5").warnings()
    assert "'soon'" in warning
    assert computed("weekday(at)", [{"at": "03/04/2026"}], time_format="mdy") == ["3"]


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"time_field": "a.b[0]"}, "a.b[0]"),
        ({"time_field": "a.at", "each": "a"}, "a[].at"),
        ({"time_field": "t", "field": "t=whole(a)"}, "a.\0whole"),
        ({"time_field": "t.at", "each": "t", "field": "t=trim(a)"}, "inside(trim(a), '\0each.at')"),
    ],
)
def test_a_stored_watermark_keeps_the_name_that_release_2_gave_it(options, name):
    assert make_plan({"window": "1h", **options}).clocks[0].name == f"{name}||UTC"


def windows(text, zone, **options):
    options |= {"key": "u", "window": "1m", "time_field": "at", "timezone": zone}
    return Counted([{"u": 1, "at": text}], **options)


@pytest.mark.parametrize(
    ("text", "zone", "instant"),
    [
        ("2026-01-05 10:00 PST", "Asia/Manila", "2026-01-05T02:00"),
        ("2026-01-05 10:00 PST", "Europe/Moscow", "2026-01-05T18:00"),
        ("2026-01-05 10:00 MSK", "Europe/Moscow", "2026-01-05T07:00"),
        ("2012-01-05 10:00 MSK", "Europe/Moscow", "2012-01-05T06:00"),
        ("2026-01-05 10:00 IST", "Asia/Kolkata", "2026-01-05T04:30"),
        ("2026-07-05 10:00 IST", "Europe/Dublin", "2026-07-05T09:00"),
        ("2026-07-05 10:00 GMT", "Europe/London", "2026-07-05T10:00"),
        ("2026-07-05 10:00 CST", "America/Chicago", "2026-07-05T16:00"),
        ("2026-11-01 01:30 CDT", "America/Chicago", "2026-11-01T06:30"),
        ("2026-11-01 01:30 CST", "America/Chicago", "2026-11-01T07:30"),
        ("Mon, 5 Jan 2026 10:00 CST", "Asia/Shanghai", "2026-01-05T02:00"),
        ("Mon Jan 5 10:00:00 AEDT 2026", "Australia/Sydney", "2026-01-04T23:00"),
        ("Jan  1 10:00:00 JST", "Asia/Tokyo", "1970-01-01T01:00"),
    ],
)
def test_the_timezone_settles_an_abbreviation(text, zone, instant):
    assert windows(text, zone).cells() == {f"{instant}:00Z": 1}


def test_a_pattern_takes_an_abbreviation_too():
    counted = windows("MSK 05 Jan 2026 10h", "Europe/Moscow", time_format="%Z %d %b %Y %Hh")
    assert counted.cells() == {"2026-01-05T07:00:00Z": 1}


def test_an_abbreviation_of_another_zone_is_rejected_with_the_remedy():
    (cause,) = windows("2026-01-05 10:00 IST", "Europe/Paris").rejected.values()
    assert "IST" in cause
    assert "--timezone" in cause


def test_an_earlier_app_keeps_the_usual_meaning_and_warns_where_it_differs():
    counted = windows("2026-01-05 10:00 PST", "Asia/Manila", legacy=True)
    assert counted.cells() == {"2026-01-05T18:00:00Z": 1}
    (warning,) = counted.warnings()
    assert "PST" in warning
    assert windows("2026-01-05 10:00 PST", "America/Los_Angeles", legacy=True).warnings() == []
    assert windows("2026-01-05 10:00 UTC", "Asia/Manila", legacy=True).warnings() == []


@pytest.mark.parametrize(
    ("stamp", "warns"), [(1767607200, True), (1767607200000, False), (5, False)]
)
def test_kafka_timestamps_that_look_like_seconds_get_a_warning(stamp, warns):
    clock, records = Clock(None, None, "UTC"), Records(2, {}, timestamps_ms=np.array([-1, stamp]))
    warning = clock.doubt(records, clock.read(records, NOW_MS)[0])
    assert ("in seconds would be a time on 2026-01-05" in warning) if warns else warning is None

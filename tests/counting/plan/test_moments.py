from datetime import datetime

import pytest

from bottomk.counting.plan.moments import parse_moment
from bottomk.errors import ConfigError


def milliseconds(time):
    return round(1000 * datetime.fromisoformat(time).timestamp())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("today", "2025-03-31T00:00+02:00"),
        ("Yesterday", "2025-03-30T00:00+01:00"),
        ("1d", "2025-03-30T00:30+01:00"),
        ("24h", "2025-03-29T23:30+01:00"),
        ("1w", "2025-03-24T00:30+01:00"),
        ("2025-01-05", "2025-01-05T00:00+01:00"),
        ("2025-01-05T10:00Z", "2025-01-05T10:00Z"),
    ],
)
def test_just_after_a_local_day_of_23_hours(text, expected):
    now_ms = milliseconds("2025-03-31T00:30+02:00")
    assert parse_moment(text, "Europe/Copenhagen", now_ms) == milliseconds(expected)


def test_a_mistake_lists_the_forms():
    with pytest.raises(ConfigError, match="today, yesterday, or a duration"):
        parse_moment("last week", "UTC", 0)

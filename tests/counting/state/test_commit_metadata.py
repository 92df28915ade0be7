"""Any configuration that is accepted can commit."""

from zoneinfo import available_timezones

import msgspec
import pytest

from bottomk.counting.plan.options import make_plan
from bottomk.counting.state.commit_metadata import (
    MAX_METADATA_BYTES,
    check_commits_fit,
    decode_progress,
    encode_progress,
)
from bottomk.errors import ConfigError
from tests.support.local_app import LocalApp

DAILY = {"key": "u", "window": "1d", "time_field": "t"}
ZONES = sorted(zone for zone in available_timezones() if "/" in zone)[::5]


def in_zones(count):
    return {f"c{number}": {"timezone": zone} for number, zone in enumerate(ZONES[:count])}


@pytest.mark.parametrize("zones", [1, 48, 90])
def test_progress_in_many_zones_fits_during_history_and_after(zones):
    events = [
        {"u": at, "t": f"2025-{1 + at // 4:02}-{1 + at % 28:02} 10:{at:02}"} for at in range(40)
    ]
    settings = {"history": [events], "history_records": 8, "max_jump": "40d"}
    app = LocalApp(DAILY, in_zones(zones), **settings)
    check_commits_fit(app.plan, (1,))
    for most in 1, 30, 9:
        app.tick(most=[most])
        (progress,) = app.commits.values()
        assert len(text := encode_progress(progress)) <= MAX_METADATA_BYTES
        assert decode_progress(text) == progress
        # Release 2 can read whatever it could have committed itself.
        plain = msgspec.json.encode(progress).decode()
        assert (text == plain) == (len(plain) <= MAX_METADATA_BYTES)


def test_counters_whose_progress_might_not_fit_are_refused():
    plan = make_plan(DAILY, {f"c{number}": {"time_field": f"t{number}"} for number in range(100)})
    with pytest.raises(ConfigError, match=r"100 counters.*4,096 bytes.*several apps"):
        check_commits_fit(plan, (1,))

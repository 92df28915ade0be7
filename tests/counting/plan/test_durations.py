import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bottomk.counting.plan.durations import format_duration, parse_duration
from bottomk.errors import ConfigError


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("0", 0), ("500ms", 0.5), ("30 s", 30), ("1.5m", 90), ("1h30m", 5400), ("2w", 14 * 86_400)],
)
def test_durations(text, seconds):
    assert parse_duration(text) == 1000 * seconds


@pytest.mark.parametrize("text", ["", " ", "5", "-5s", "5M", "1mo", "1e3s", "٥s", "9" * 14 + "ms"])
def test_what_is_no_duration(text):
    with pytest.raises(ConfigError, match="is not a duration; write one like"):
        parse_duration(text)


@pytest.mark.parametrize("text", ["0.5ms", "40000d"])
def test_what_is_out_of_range(text):
    with pytest.raises(ConfigError, match="whole number of milliseconds, up to 100 years"):
        parse_duration(text)


PARTS = st.tuples(
    st.integers(0, 10**4) | st.decimals(0, 10**13, places=3), st.sampled_from([*"wdhms .", "ms"])
).map(lambda part: "{}{}".format(*part))


@pytest.mark.parser
@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(st.text() | st.lists(PARTS, max_size=3).map("".join))
def test_any_text_gives_a_duration_or_our_error(text):
    try:
        duration_ms = parse_duration(text)
    except ConfigError:
        return
    assert parse_duration(format_duration(duration_ms)) == duration_ms >= 0

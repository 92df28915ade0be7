import orjson
import pytest
from confluent_kafka import Message
from rich.cells import cell_len

from bottomk.cli.watching.chart import chart, sparkline
from bottomk.cli.watching.dashboard import Dashboard
from bottomk.cli.watching.listing import Choice, all_lines, tables_of
from tests.support.file_commands import invoke
from tests.support.local_app import NOW_MS, LocalApp, offline
from tests.support.streams import USER, users


def view_of(records):
    dashboard = Dashboard()
    for record in records:
        value = record if isinstance(record, bytes) else orjson.dumps(record)
        dashboard.add(Message(value=value))
    return dashboard.view()


def shown(records, top=10, width=120):
    view = view_of(records)
    lines = [*all_lines(tables_of(view.sections, Choice(top), width)), *view.notes]
    return "\n".join(line.plain for line in lines)


def test_bars_stand_on_zero_and_a_missing_window_is_a_gap():
    assert sparkline([0, 7, None, 14]) == "▁▅ █"
    assert sparkline([0, 0]) == "▁▁"


def test_the_largest_groups_of_the_latest_window_with_their_trend():
    events = [
        {"user": user, "land": land, "time": NOW_MS - 60_000 * (3 - minute)}
        for minute, sizes in enumerate([(70, 1, 1), (40, 7, 1), (10, 14, 2)])
        for land, size in zip(("DK", "SE", "NO"), sizes, strict=True)
        for user in range(size)
    ]
    options = {"key": "user", "group_by": "land", "window": "1m", "time_field": "time"}
    lines = shown(offline(events, options), top=2).splitlines()
    assert "2026-01-01T11:59:00Z to 2026-01-01T12:00:00Z, final, 2 of 3 groups" in lines[0]
    rows = [line.split() for line in lines if "exact" in line]
    assert rows == [["SE", "14", "exact", "▁▅█"], ["DK", "10", "exact", "█▅▂"]]


@pytest.mark.parametrize("steps", [{"hop": "1d"}, {"cumulate": "1d"}])
def test_the_open_window_that_ends_soonest_leads(steps):
    app = LocalApp({"key": "user", "window": "1w", "time_field": "day", "grace": "1h", **steps})
    app.send(*({"user": day, "day": f"2025-12-{day}T00:30Z"} for day in (15, 16, 17, 18)))
    lines = shown(app.tick()).splitlines()
    later = 7 if "hop" in steps else 4
    assert lines[0].endswith(f"to 2025-12-18T00:00:00Z, {later} later windows still filling")
    assert lines[3].split()[:2] == ["3", "exact"]


@pytest.mark.parametrize("width", [20, 33, 50, 80, 200])
def test_rows_fit_any_width_with_their_count_whole(width):
    events = [{"user": user, "land": "東京" * 40} for user in range(1500)]
    (record,) = offline(events, {"key": "user", "group_by": "land", "k": 64})
    lines = shown([record], width=width).splitlines()
    assert max(map(cell_len, lines)) <= width
    assert f"{record['estimate']:,}" in lines[3].split()


def test_the_chart_has_the_estimate_as_a_line_in_its_interval():
    (record,) = offline([{"user": 1}], {"key": "user"})
    figures = [(20, 10, 30), (40, 30, 50)]
    records = [
        record | {"estimate": estimate, "lower": lower, "upper": upper, "exact": False}
        for estimate, lower, upper in figures
    ]
    (section,) = view_of(records).sections
    lines = [line.plain for line in chart(section, *section.rows[0], width=8, height=7)]
    assert lines[0] == "distinct  40, 30 to 50"
    assert lines[1:6] == ["50 ┤  ░░", "   │  ━━", "   │░░░░", "   │━━  ", "10 ┤░░  "]


def test_a_group_value_stays_text():
    events = [{"user": 1, "land": "\x1b[2J[bold]x[/bold]\x9b"}]
    text = shown(offline(events, {"key": "user", "group_by": "land"}))
    assert "[bold]x[/bold]" in text
    assert not {"\x1b", "\x9b"} & set(text)


def test_a_topic_that_is_not_ours():
    assert "3 records are not bottomk's" in shown([b"{}", b"\xff", {"type": "distinct"}])
    assert "No results yet" in shown([])


def test_real_output_with_the_workers_totals(app):
    app.send([*users(1234, land="DK"), b"broken"])
    app.run(*USER, "--group-by", "land")
    table = invoke("watch", "-b", app.kafka.bootstrap, "--topic", app.output).stdout
    assert ["DK", "1,234", "exact"] in [line.split()[:3] for line in table.splitlines()]
    assert "lag 0, read 1,235, skipped 0, rejected 1, late 0" in " ".join(table.split())

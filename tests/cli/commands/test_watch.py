import orjson
from confluent_kafka import Message
from rich.console import Console

from bottomk.cli.display.dashboard import Dashboard, sparkline
from tests.support.file_commands import invoke
from tests.support.local_app import NOW_MS, offline
from tests.support.streams import USER, users


def shown(records, top=10):
    dashboard, console = Dashboard(top), Console(width=120, force_terminal=True, no_color=True)
    for record in records:
        value = record if isinstance(record, bytes) else orjson.dumps(record)
        dashboard.add(Message(value=value))
    return "".join(segment.text for segment in console.render(dashboard.view()))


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

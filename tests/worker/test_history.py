"""Cells on disk, a backlog and a quiet partition, on the real broker."""

import json
import shutil
from zoneinfo import available_timezones

import pytest
from confluent_kafka import TopicPartition

from scripts.rig import App, Record, bottomk
from tests.support.streams import USER

START_MS, DAY_MS = 1_767_225_600_000, 86_400_000
BY_SHOP = [*USER, "--group-by", "shop", "--time-field", "time"]


def days(*span, users=range(3000)):
    return [
        Record({"user": list(users), "shop": shop, "time": START_MS + day * DAY_MS}, partition=0)
        for day in range(*span)
        for shop in range(5)
    ]


def windows(app):
    return [record for _, record in app.history() if record["type"] == "distinct"]


def test_a_state_dir_is_only_a_cache_and_a_restart_publishes_nothing_again(kafka, tmp_path):
    app, folder = App(kafka, 1), tmp_path / "state"
    options = [*BY_SHOP, "--window", "1d", "--memory", "1MB", "--state-dir", folder]
    app.send(days(20))
    app.run(*options)
    assert sum(path.stat().st_size for path in folder.rglob("*.cells")) > 100 * 3000 * 8
    published = len(windows(app))
    shutil.copytree(folder, tmp_path / "old")
    app.run(*options)
    assert len(windows(app)) == published

    app.send(days(3, 4, users=range(2990, 3010)))
    app.run(*options)
    assert [each["count"] for each in windows(app)[published:]] == [3010] * 5
    shutil.rmtree(folder)
    shutil.copytree(tmp_path / "old", folder)
    for path in folder.rglob("*.cells"):
        data = bytearray(path.read_bytes())
        data[100_000::20_000] = bytes(255 - each for each in data[100_000::20_000])
        path.write_bytes(data)
    app.send(days(3, 4, users=[5000]))
    assert "were damaged" in app.run(*options)
    assert sorted(each["count"] for each in app.results()) == [3000] * 95 + [3011] * 5

    app.output += "-new"
    app.run(*options)
    assert sorted(each["count"] for each in app.results()) == [3000] * 95 + [3011] * 5


@pytest.mark.slow
def test_a_state_dir_does_not_outlive_a_reset(kafka, tmp_path):
    app = App(kafka, 1)
    options = [*BY_SHOP, "--window", "1d", "--state-dir", tmp_path]
    app.send(days(2))
    app.run(*options)
    assert bottomk("reset", "-b", kafka.bootstrap, "--app-id", app.id, "--yes").returncode == 0
    app.output += "-new"
    app.run(*options, "--start-at", "latest")
    app.send(days(1, 2, users=[1]))
    app.run(*options)
    assert [each["count"] for each in app.results()] == [1] * 5


def test_daily_runs_get_past_a_quiet_partition_and_leave_the_last_window_open(kafka):
    app = App(kafka, 2)
    options = [*BY_SHOP, "--window", "1d", "--max-cells", "30", "--retain", "2d"]
    app.send(days(10, users=[1]))
    assert f"{app.topic}[1] holds windows open" in app.run(*options)
    assert app.status()["held_by"] == {"topic": app.topic, "partition": 1, "time": None, "lag": 0}
    # The partition's silence began with the first run, and is now as long as the default timeout.
    progress = kafka.cluster.commits(app.id, [(app.topic, 1)])[app.topic, 1]
    earlier = json.loads(progress.metadata)
    earlier["watermarks"]["time||UTC"][1] -= 30_000
    kafka.commit(app.id, [TopicPartition(app.topic, 1, 0, json.dumps(earlier))])
    app.send(days(10, 20, users=[1]))
    assert "holds windows open" not in app.run(*options)
    assert [each["final"] for each in app.results()].count(True) == 18 * 5
    assert app.status()["watermark"] == "2026-01-20T00:00:00Z"


@pytest.mark.slow
@pytest.mark.parametrize("fetcher", ["native", "python"])
def test_two_workers_get_through_a_backlog_of_many_times_max_cells(kafka, fetcher):
    app = App(kafka, 6)
    options = [*BY_SHOP, "--window", "1m", "--max-cells", "6000", "--fetcher", fetcher]
    app.run(*options)
    app.send(
        Record({"user": at, "shop": shop, "time": START_MS + 60_000 * minute}, partition=at)
        for at in range(6)
        for minute in range(600)
        for shop in range(100)
    )
    with app.start(*options, "--until-end") as one, app.start(*options, "--until-end") as other:
        assert (one.wait(), other.wait()) == (0, 0), one.log + other.log
    assert [each["count"] for each in app.results()] == [6] * 60_000
    assert (app.status()["read"], app.status()["late"]) == (360_000, 0)


@pytest.mark.slow
def test_counters_in_ninety_zones_can_commit_and_resume(kafka, tmp_path):
    app, config = App(kafka, 1), tmp_path / "zones.toml"
    zones = sorted(zone for zone in available_timezones() if "/" in zone)[::5][:90]
    tables = (f'[counters.c{at}]\ntimezone = "{zone}"\n' for at, zone in enumerate(zones))
    config.write_text("".join(tables))
    for user in range(2):
        app.send([{"user": user, "time": START_MS}])
        app.run(*USER, "--window", "1d", "--time-field", "time", "--config", config)
    assert ([each["count"] for each in app.results()], app.status()["read"]) == ([2] * 90, 2)

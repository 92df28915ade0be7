"""Backup, restore and backfill as an operator runs them, on the real broker."""

import json
import time

import pytest

import bottomk as library
from bottomk.app import names
from bottomk.app.resetting import reset
from bottomk.app.topics import ensure_state_topic
from bottomk.app.transfers import Transfers
from bottomk.counting.cells.storage import Storage
from bottomk.counting.query.saved_codec import read_whole
from bottomk.counting.transfer.restore import restore
from bottomk.sketch.hashing import hasher_for
from scripts.rig import App, Record, bottomk, wait_for

DAY_MS, JANUARY_MS = 86_400_000, 1_735_689_600_000
DAILY = ["--key", "user", "--window", "1d", "--time-field", "time", "--group-by", "country"]
OPTIONS = [*DAILY, "--retain", "60d", "--seed", 7, "--state-partitions", 3]
# So little that the last record of the first run is late.
OPTIONS += ["--history-records", 1]


def events(day, users, country="de"):
    time_ms = JANUARY_MS + (day - 1) * DAY_MS + 3_600_000
    return [{"user": user, "time": time_ms, "country": country} for user in users]


def written(path, records):
    path.write_text("".join(json.dumps(each) + "\n" for each in records))
    return path


def command(app, *arguments, code=0):
    done = bottomk(*arguments, "-b", app.kafka.bootstrap, "--app-id", app.id)
    assert done.returncode == code, done.stderr
    return done


def figures(app):
    """By day: the final figure, or None while open, and the count."""
    return {
        int(each["window"]["start"][8:10]): (
            each["estimate"] if each["final"] else None,
            each["count"],
        )
        for each in app.results()
        if each["group"] == {"country": "de"}
    }


def results(app):
    return sorted(json.dumps(each | {"emitted_at": None}) for each in app.results())


def state_ends(app):
    return app.kafka.cluster.ends((app.state_topic, at) for at in range(3))


@pytest.fixture
def app(kafka):
    app = App(kafka, partitions=1)
    late = events(20, [100])
    app.send(events(20, range(5)) + events(20, [1], "fr") + events(21, [0, 1, 2] * 3) + late)
    app.run(*OPTIONS)
    return app


@pytest.fixture
def backup(app, tmp_path):
    command(app, "backup", "--save", tmp_path / "app.btm")
    return tmp_path / "app.btm"


def test_a_restored_app_ends_as_one_that_never_stopped(app, backup):
    assert library.open(backup).union()[0]["count"] == 6
    twin = App(app.kafka, topic=app.topic)
    assert "another seed" in command(twin, "restore", backup, code=2).stderr
    assert "exists already" in command(app, "restore", backup, "--seed", 7, code=2).stderr
    done = command(twin, "restore", backup, "--seed", 7, "--state-partitions", 5)
    assert "go on from the saved offsets" in done.stderr
    app.send(events(20, [101]) + events(21, [7]) + events(22, [1]))
    app.run(*OPTIONS)
    assert "read 3 records" in twin.run(*OPTIONS)
    assert figures(twin) == {20: (5, 7), 21: (4, 4), 22: (None, 1)}
    assert results(twin) == results(app)


@pytest.mark.slow
def test_a_lost_state_topic_is_restored_though_the_commits_are_ahead(app, backup):
    app.send(events(21, [7]))
    app.run(*OPTIONS)
    expected = results(app)
    app.kafka.cluster.delete_topic(app.state_topic)
    wait_for(lambda: not app.kafka.cluster.describe([app.state_topic]), "the topic to go")
    lost = app.attempt(*OPTIONS)
    assert (lost.returncode, "bottomk restore" in lost.stderr) == (5, True)
    command(app, "restore", backup, "--seed", 7)
    assert "read 1 records" in app.run(*OPTIONS)
    assert results(app) == expected


@pytest.mark.slow
@pytest.mark.parametrize("has_gap", [False, True])
def test_other_topics_are_read_again(app, backup, has_gap):
    cluster, now_ms = app.kafka.cluster, int(time.time() * 1000)
    reset(cluster, names.App(app.id))
    cluster.delete_topic(app.topic)
    wait_for(lambda: not cluster.describe([app.topic]), "the topic to go")
    cluster.ensure(app.topic, 2, {})
    # The late event now comes first, and must not enter the final figure.
    again = events(20, [100, 0, 1]) + events(21, [0, 9]) + events(22, [1, 2])
    app.send(Record(each, timestamp=now_ms if has_gap else now_ms - DAY_MS) for each in again)
    said = command(app, "restore", backup, "--seed", 7).stderr
    assert "read them again" in said
    assert ("neither the backup nor the topics" in said) == has_gap
    assert "read 7 records" in app.run(*OPTIONS)
    assert figures(app) == {20: (5, 6), 21: (4, 4), 22: (None, 2)}


@pytest.mark.slow
def test_a_restore_that_was_cut_off_is_no_app(app, backup):
    twin, cluster = App(app.kafka, topic=app.topic), app.kafka.cluster
    ensure_state_topic(cluster, names.App(twin.id), 3)
    with Transfers(cluster, names.App(twin.id), Storage()) as transfers:
        whole = read_whole(backup).backup
        broken = whole._replace(stores=dict(whole.stores, missing=None))
        with pytest.raises(AttributeError):
            transfers.do(restore(broken, hasher_for(7), transfers.writer, "cd" * 8, 3))
    for done in twin.attempt(*OPTIONS), command(twin, "query", "union", code=2):
        assert (done.returncode, "run `bottomk restore` again" in done.stderr) == (2, True)
    command(twin, "restore", backup, "--seed", 7)
    twin.run(*OPTIONS)
    assert results(twin) == results(app)


def test_a_backfill_into_a_running_app(app, tmp_path):
    old = events(3, range(9)) + events(20, [4, 50]) + events(21, [0, 60]) + events(-100, [1])
    fill = ["backfill", written(tmp_path / "old.jsonl", old), "--seed", 7]
    ends = state_ends(app)
    assert "another seed" in command(app, *fill[:2], code=2).stderr
    dry = command(app, *fill, "--dry-run")
    assert dry.stdout == "distinct: keys for 3 cells; windows: 1 newly final, 1 revised, 1 open\n"
    assert "left out 1 window from 2024-09-22T00:00:00Z" in dry.stderr
    assert "--retain 121d would keep" in dry.stderr
    empty = [written(tmp_path / "empty.jsonl", []), "--seed", 7, "--complete-from", "2025-01-01"]
    assert "has no keys" in command(app, "backfill", *empty, code=3).stderr
    assert state_ends(app) == ends
    with app.start(*OPTIONS, "--idle-timeout", "1w") as worker:
        worker.await_log("restored the state")
        assert command(app, *fill).stdout == dry.stdout
        expected = {3: (9, 9), 20: (5, 7), 21: (None, 4)}
        wait_for(lambda: figures(app) == expected, "the backfill's results")
        assert worker.stop() == 0
    ends = state_ends(app)
    assert command(app, *fill).stdout == "distinct: nothing to add\n"
    assert state_ends(app) == ends


@pytest.mark.slow
def test_a_new_counter_gets_its_past_from_the_topics_and_from_saved_files(app, backup, tmp_path):
    config = tmp_path / "app.toml"
    shared = ["--key", "user", "--window", "1d", "--time-field", "time", "--seed", 7]
    config.write_text('[counters.distinct]\ngroup_by = "country"\n[counters.all]\n')
    options = [*shared, "--retain", "60d", "--config", config, "--idle-timeout", "1w"]
    app.run(*options)

    def of_all():
        found = (each for each in app.results() if each["counter"] == "all")
        return {(e["window"]["start"][:10], e["estimate"], e["final"], e["since"]) for e in found}

    with app.start(*options) as worker:
        worker.await_log("restored the state")
        fill = ["backfill", "--from-topics", "--counter", "all", "--seed", 7]
        assert "`since` moves" in command(app, *fill, "--complete-from", "2025-01-20").stdout
        since = "2025-01-20T00:00:00Z"
        expected = {("2025-01-20", 6, True, since), ("2025-01-21", 3, False, since)}
        wait_for(lambda: of_all() == expected, "the new counter's past")
        assert worker.stop() == 0

    source, saved = written(tmp_path / "old.jsonl", events(3, range(9))), tmp_path / "old.btm"
    for wrong, cause in (shared, "group_by = none (was country)"), (DAILY, "another seed"):
        assert bottomk("count", source, *wrong, "--save", saved).returncode == 0
        assert cause in command(app, "backfill", saved, "--seed", 7, code=2).stderr
    assert bottomk("count", source, *DAILY, "--seed", 7, "--save", saved).returncode == 0
    command(app, "backfill", saved, backup, "--seed", 7)
    app.run(*options)
    assert figures(app) == {3: (9, 9), 20: (5, 6), 21: (None, 3)}
    assert "no backup" in command(app, "restore", saved, code=2).stderr


@pytest.mark.slow
def test_the_topics_add_nothing_to_the_events_that_workers_have_kept(kafka, tmp_path):
    app = App(kafka, partitions=2)
    app.send(events(20, [1, 2, 1]))
    app.run(*DAILY, "--keep-events", 5)
    assert command(app, "backfill", "--from-topics").stdout == "distinct: nothing to add\n"
    again = written(tmp_path / "old.jsonl", events(20, [1]))
    assert "keys for 1 cell" in command(app, "backfill", again).stdout
    assert "nothing to add" in command(app, "backfill", again).stdout


@pytest.mark.slow
def test_an_app_that_holds_only_a_backfill_is_not_replaced(kafka, tmp_path):
    app = App(kafka, partitions=1)
    app.run("--key", "user")
    command(app, "backfill", written(tmp_path / "old.jsonl", events(3, range(9))))
    assert app.attempt("--key", "country").returncode == 2
    app.run("--key", "user")
    assert app.estimate() == 9

"""The output topic belongs to the app: sharing it, clearing it, and keeping it small."""

import json
import os
import pty
import subprocess
import sys

import pytest

from bottomk.app.state_commits import StateCommit, decode_state_commit
from scripts.rig import App, Record, bottomk, wait_for
from tests.support.streams import USER, users

HOUR_MS, START_MS = 3_600_000, 1_767_225_600_000
HOURLY = [*USER, "--window", "1h", "--grace", "0", "--time-field", "time"]


def hours(*span):
    return [{"user": 1, "time": START_MS + hour * HOUR_MS} for hour in range(*span)]


def command(app, name, *options):
    done = bottomk(name, "-b", app.kafka.bootstrap, *options)
    assert done.returncode == 0, done.stderr
    return done


def watched(app, *options):
    return command(app, "watch", "--topic", app.output, *options).stdout


def clear(app):
    return command(app, "clear", "--output", app.output, "--app-id", app.id, "--yes").stderr


def reset(app):
    command(app, "reset", "--app-id", app.id, "--yes")


def counters(app):
    return sorted({each["counter"] for each in app.results()})


def config(path, *names):
    path.write_text("".join(f"[counters.{name}]\n" for name in names))
    return "--config", path


def sharing(app):
    other = App(app.kafka, topic=app.topic)
    other.output = app.output
    return other


@pytest.fixture
def app(kafka):
    app = App(kafka, 1)
    app.send(users(10))
    return app


def test_only_a_new_app_is_warned_of_others_records(app, tmp_path):
    theirs = config(tmp_path / "other.toml", "theirs")
    assert "warning" not in app.run(*USER)
    other = sharing(app)
    assert f"already holds results of the app {app.id!r}" in other.run(*USER, *theirs)
    assert "warning" not in app.run(*USER)
    owners = {dict(each.headers())["bottomk.app_id"] for each in app.kafka.read(app.output)}
    assert owners == {app.id.encode(), other.id.encode()}


@pytest.mark.slow
def test_both_apps_hear_that_they_overwrite_each_other(app, tmp_path):
    other = sharing(app)
    app.run(*USER, *config(tmp_path / "app.toml", "ours", "both"))
    assert "overwrites" not in other.run(*USER, *config(tmp_path / "other.toml", "theirs"))
    log = other.run(*USER, *config(tmp_path / "other.toml", "theirs", "both"))
    assert f"the app {app.id!r} also publishes 'both' to {app.output!r}" in log
    log = app.run(*USER, "--config", tmp_path / "app.toml")
    assert f"the app {other.id!r} also publishes 'both' to" in log


def test_workers_with_different_outputs_both_say_so(app):
    stray = App(app.kafka, topic=app.topic)
    stray.id = app.id
    with app.start(*USER) as first:
        wait_for(app.status, "the first results")
        assert "split" not in first.log
        with stray.start(*USER) as second:
            second.await_log(f"to {stray.output!r}, and another has published to {app.output!r}")
            first.await_log(f"to {app.output!r}, and another has published to {stray.output!r}")


@pytest.mark.parametrize(
    ("metadata", "expected"),
    [
        ("folded/1/id 7", ("folded/1/id", 7, None)),
        (StateCommit("folded/1/id", 7, "out").encode(), ("folded/1/id", 7, "out")),
        ("another tool's note", None),
        (None, None),
    ],
)
def test_state_commits_of_every_release_are_read(metadata, expected):
    assert decode_state_commit(metadata) == expected


def test_an_app_that_was_reset_is_not_warned_of_its_own(app):
    app.run(*USER)
    reset(app)
    assert "warning" not in app.run(*USER)


@pytest.mark.parametrize(("answer", "code"), [(b"n\n", 1), (b"y\n", 0)])
def test_on_a_terminal_it_asks_before_writing_among_business_data(app, kafka, answer, code):
    app.output = kafka.new_topic(1)
    kafka.produce(app.output, [{"order": 1}])
    ours, theirs = pty.openpty()
    words = [sys.executable, "-m", "bottomk", *app.arguments(*USER, "--until-end")]
    with subprocess.Popen(words, stdin=theirs, stderr=theirs) as process:
        os.close(theirs)
        shown = b""
        while b"all the same?" not in shown:
            shown += os.read(ours, 1000)
        os.write(ours, answer)
        assert process.wait(120) == code
    os.close(ours)
    assert b"records that bottomk did not write" in shown
    has_written = len(list(kafka.read(app.output))) > 1
    assert has_written == bool(kafka.cluster.describe([app.state_topic])) == (code == 0)


def test_a_dropped_counter_is_hidden_and_can_be_cleared(app, tmp_path):
    app.run(*USER, *config(tmp_path / "a.toml", "kept", "gone"))
    app.run(*USER, *config(tmp_path / "a.toml", "kept"), "--drop-counter", "gone")
    assert ("kept" in (shown := watched(app)), "gone" in shown) == (True, False)
    assert "1 outdated series" in shown
    assert "gone" in watched(app, "--all")
    assert "Deleted 1 outdated" in clear(app)
    assert (counters(app), app.status()["read"]) == (["kept"], 10)
    assert not {"gone", "outdated"} & set(watched(app, "--all").split())


@pytest.mark.slow
def test_a_reset_apps_results_are_cleared_and_never_anothers(app, tmp_path):
    other = sharing(app)
    app.run(*USER, *config(tmp_path / "a.toml", "ours", "both"))
    other.run(*USER, *config(tmp_path / "b.toml", "theirs", "both"))
    reset(app)
    assert ("ours" in (shown := watched(app)), app.id in shown, "theirs" in shown) == (0, 0, 1)
    clear(app)
    assert counters(app) == ["both", "theirs"]
    assert [each["app_id"] for each in app.results("status")] == [other.id]


@pytest.mark.slow
def test_a_name_that_is_used_again_is_cleared_only_while_no_worker_runs(app):
    app.run(*USER, "--group-by", "user")
    reset(app)
    with app.start(*USER) as worker:
        wait_for(lambda: any(each["estimate"] == 10 for each in app.results()), "the new count")
        wait_for(lambda: "user" not in watched(app).split(), "the new status")
        assert "Kept 10 more" in clear(app)
        assert worker.stop() == 0
    assert "Deleted 10 outdated" in clear(app)
    assert [each["estimate"] for each in app.results()] == [10]


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.slow
def test_results_without_headers_are_cleared_only_if_the_topic_has_one_app(app, is_shared):
    app.run(*USER)
    old = app.results()[0] | {"counter": "old"}
    app.kafka.produce(app.output, [Record(old, b"a result of release 1")])
    if is_shared:
        sharing(app).run(*USER, "--group-by", "user")
    reset(app)
    assert ("without naming their app" in clear(app)) == is_shared
    assert ("old" in counters(app)) == is_shared


@pytest.mark.slow
def test_old_windows_get_tombstones_and_anothers_do_not(kafka, tmp_path):
    app = App(kafka, 1)
    app.send(hours(3))
    sharing(app).run(*HOURLY, *config(tmp_path / "a.toml", "theirs"))

    def kept(name):
        windows = (each["window"] for each in app.results() if each["counter"] == name)
        return sorted(int(window["start"][11:13]) for window in windows)

    app.send(hours(3, 6))
    app.run(*HOURLY, "--keep-results", "2h")
    assert kept("distinct") == [3, 4, 5]
    with app.start(*HOURLY, "--keep-results", "1s"):
        app.send(hours(6, 9))
        wait_for(lambda: kept("distinct") == [7, 8], "the tombstones")
    assert kept("theirs") == [0, 1, 2]
    assert json.loads(next(key for key, each in app.history() if each is None))["window"]

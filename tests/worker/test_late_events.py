"""History, late events and empty windows, as a user of `run`, `count` and `query` sees them."""

import json

import pytest

from scripts.rig import App, Record, bottomk, wait_for
from tests.support.file_commands import counts, invoke, written
from tests.support.operating import get, served_url
from tests.support.streams import USER, users

TEN_MS = 1_767_607_200_000
MINUTES = [*USER, "--window", "1m", "--grace", "0s", "--time-field", "time"]


def at(seconds, user):
    return {"user": user, "time": TEN_MS + 1000 * seconds}


def figures(records):
    return {
        each["window"]["start"][11:16]: (each["estimate"], each.get("revised", {}).get("estimate"))
        for each in records
    }


def printed(*arguments):
    done = invoke(*arguments, "--json")
    assert done.exit_code == 0, done.stderr
    return list(map(json.loads, done.stdout.splitlines()))


ON_TIME, LATE = [at(10, "a"), at(10, "b"), at(300, "c")], [at(20, "d"), at(20, "a")]
TOO_LATE = at(-7200, "e")
FIGURES = {"10:00": (2, 3), "10:05": (1, None)}


@pytest.mark.slow
def test_a_revision_and_a_dropped_event_through_every_command(kafka):
    app = App(kafka, 1)
    app.send(ON_TIME)
    app.run(*MINUTES)
    app.send([*LATE, TOO_LATE])
    log = app.run(*MINUTES, "--dead-letter", f"{app.id}-dead")
    assert figures(app.results()) == FIGURES
    assert "0 rejected, 2 late, 1 dropped" in log
    assert f"warning: dropped {app.topic}[0] offset 5: too late" in log
    assert "--retain 125m would have kept it" in log
    (letter,) = kafka.read(f"{app.id}-dead")
    assert json.loads(letter.value()) == TOO_LATE
    assert dict(letter.headers())["bottomk.cause"].startswith(b"too late")
    assert (app.status()["late"], app.status()["dropped"]) == (2, 1)

    source = ["-b", kafka.bootstrap, "--app-id", app.id]
    assert figures(printed("query", "list", *source)) == FIGURES
    filled = figures(printed("query", "list", *source, "--fill-empty", "--retain", "2m"))
    assert filled == FIGURES | {"10:01": (0, None), "10:02": (0, None)}
    assert figures(printed("query", "union", *source)) == {"10:00": (3, 4)}
    assert "late 2, dropped 1" in invoke("watch", *source[:2], "--topic", app.output).stdout


def test_a_file_with_a_grace_keeps_both_figures_when_saved(tmp_path):
    events = "".join(f"{json.dumps(each)}\n" for each in [*ON_TIME, *LATE, TOO_LATE])
    path, saved, union = written(tmp_path / "a.jsonl", events), tmp_path / "a.bk", tmp_path / "b.bk"
    assert figures(counts(path, *MINUTES, "--save", saved)) == FIGURES
    assert figures(printed("query", "list", saved)) == FIGURES
    done = invoke("count", path, *MINUTES)
    assert "2 late, 1 dropped" in done.stderr
    assert "--retain 125m" in done.stderr
    assert ["3", "exact", "(revised)"] in [line.split()[2:] for line in done.stdout.splitlines()]
    printed("query", "union", saved, "--save", union)
    (total,) = printed("query", "list", union)
    assert (total["estimate"], total["revised"]["estimate"]) == (3, 4)
    (both,) = printed("query", "overlap", saved, "--b-file", saved, "--b-to", "2026-01-05T10:01")
    assert (both["intersection"]["estimate"], both["revised"]["intersection"]["estimate"]) == (2, 3)


@pytest.mark.parametrize(("option", "estimate"), [((), 3), (("--history-records", 0), 2)])
def test_what_a_topic_holds_at_the_start_is_never_late(kafka, option, estimate):
    app = App(kafka, 1)
    app.send([*ON_TIME, *LATE])
    app.run(*MINUTES, *option)
    assert figures(app.results())["10:00"][0] == estimate


def test_an_empty_window_ends_the_gauge_or_is_filled(kafka, tmp_path):
    app, config = App(kafka, 1), tmp_path / "app.toml"
    config.write_text("[counters.plain]\n[counters.filled]\nfill_empty = true\n")
    app.send([at(0, "a"), at(60, "a")])
    with app.start(*MINUTES, "--config", config, "--metrics", 0) as worker:
        url = f"{served_url(worker)}/metrics"

        def finals():
            lines = (line for line in get(url)[1].splitlines() if 'window="final"' in line)
            return sorted(
                line.split('"')[1] + line[-4:] for line in lines if "distinct_keys" in line
            )

        wait_for(lambda: finals() == ["filled 1.0", "plain 1.0"], "the first window")
        app.send([at(240, "a")])
        wait_for(lambda: finals() == ["filled 0.0"], "the empty windows")


@pytest.mark.parametrize(
    ("start", "estimates"),
    [("earliest", [10, 10]), ("2026-01-05T10:00:30Z", [5, 10]), ("latest", []), ("2h", [])],
)
@pytest.mark.slow
def test_where_a_new_app_starts(kafka, start, estimates):
    app, options = App(kafka, 2), [*USER, "--window", "1m", "--start-at", start]
    app.send(Record({"user": n}, timestamp=TEN_MS + 6000 * n) for n in range(20))
    app.run(*options)
    found = sorted(app.results(), key=lambda each: each["window"]["start"])
    assert [each["estimate"] for each in found] == estimates
    partial = ["2026-01-05T10:00:30Z", None] if estimates == [5, 10] else [None] * len(found)
    assert [each.get("since") for each in found] == partial
    app.send(users(1))
    app.run(*options)
    assert app.status()["read"] == sum(estimates) + 1


def test_a_start_that_is_no_time(app):
    assert "--start-at takes earliest" in app.attempt("--start-at", "soon").stderr


@pytest.mark.slow
def test_topics_by_pattern_and_by_restart(app, kafka):
    def fill(name, *span):
        kafka.cluster.ensure(name, 1, {})
        kafka.produce(name, users(*span))

    # The pattern also matches the app's output and state topics.
    pattern = ["--topic", f"^app-.*{app.id[4:]}"]
    app.send(users(10))
    app.run(*USER)
    fill(f"{app.id}-1", 10, 20)
    with app.start(*USER, *pattern) as worker:
        wait_for(lambda: app.estimate() == 20, "the topic that matched at the restart")
        fill(f"{app.id}-2", 20, 30)
        wait_for(lambda: app.estimate() == 30, "the topic that was created later")
        assert worker.stop() == 0
    assert app.status()["read"] == 30

    only_pattern = ["run", "-b", kafka.bootstrap, "--app-id", app.id, "--output", app.output]
    only_pattern += [*USER, *pattern, "--until-end"]
    done = bottomk(*only_pattern)
    assert (done.returncode, f"--drop-topic {app.topic}" in done.stderr) == (2, True)
    app.send(users(100, 110))
    assert bottomk(*only_pattern, "--drop-topic", app.topic).returncode == 0
    assert app.estimate() == 30
    kafka.cluster.delete_topic(f"{app.id}-1")
    wait_for(lambda: not kafka.cluster.describe([f"{app.id}-1"]), "the deletion")
    assert bottomk(*only_pattern).returncode == 5
    app.run(*USER, *pattern, "--drop-topic", f"{app.id}-1")
    assert (app.estimate(), "incomplete" in app.status()) == (40, False)


@pytest.mark.slow
def test_a_matched_topic_that_was_read_to_its_end_may_be_deleted(app, kafka):
    kafka.cluster.ensure(extra := f"{app.id}-1", 1, {})
    kafka.produce(extra, users(5))
    with app.start(*USER, "--topic", f"^{app.id}-[0-9]") as worker:
        wait_for(lambda: app.estimate() == 5, "the count")
        kafka.cluster.delete_topic(extra)
        app.send(users(5, 8))
        worker.await_log("after it had been read to its end")
        wait_for(lambda: app.estimate() == 8, "the count")
    assert "incomplete" not in app.status()


@pytest.mark.parametrize(
    ("pattern", "cause"), [("^nothing-", "no topic matches"), ("^(", "pattern")]
)
def test_a_pattern_that_selects_nothing(kafka, pattern, cause):
    done = bottomk("run", "-b", kafka.bootstrap, "--topic", pattern, "--output", "out")
    assert (done.returncode, cause in done.stderr) == (2, True)

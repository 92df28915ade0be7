"""One worker on the real broker: what it counts, and how it stops and resumes."""

import signal

import numpy as np
import pytest
from confluent_kafka import Producer

from bottomk import Sketch
from scripts.checks import full_size
from scripts.rig import App, Record, bottomk, wait_for
from tests.support.streams import USER, users


def test_json_records_stopped_halfway_equal_one_pass(kafka):
    full_size.json_records(kafka, 300_000)


@pytest.mark.slow
def test_packed_keys_stopped_halfway_equal_one_pass(kafka):
    full_size.packed_keys(kafka, 4_000_000)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_flushes_commits_and_publishes(app, how):
    app.send(users(100))
    with app.start(*USER, "--interval", "1h") as worker:
        worker.await_log("counting")
        worker.await_log("restored")
        assert worker.stop(how) == 0
    assert app.estimate() == app.status()["read"] == app.committed() > 0


@pytest.mark.slow
def test_a_second_start_compiles_nothing(app):
    options = [*USER, "--group-by", "land", "--window", "1h", "--hop", "1m"]
    for _ in range(2):
        app.send(users(100, land="DK"))
        done = bottomk(*app.arguments("--until-end", *options), fresh=True)
    assert (done.returncode, "compiling kernels" in done.stderr) == (0, False)


def test_an_empty_topic_counts_zero(app):
    app.run(*USER)
    assert (app.estimate(), app.results()[0]["exact"]) == (0, True)


def test_several_topics_are_one_stream_and_can_be_groups(app, kafka, tmp_path):
    other, config = kafka.new_topic(1), tmp_path / "app.toml"
    config.write_text('[counters.all]\n[counters.each]\ngroup_by = "@topic"')
    app.send(users(10))
    kafka.produce(other, users(5, 25))
    app.run(*USER, "--topic", other, "--config", config)
    found = {each["group"].get("@topic"): each["estimate"] for each in app.results()}
    assert found == {None: 25, app.topic: 10, other: 20}


def test_record_keys_and_headers_are_fields(app):
    app.send(Record(b"", b"u%d" % n, headers=[("land", b"DK")] * (n < 3)) for n in range(5))
    app.run("--format", "text", "--key", "@key", "--group-by", "@header.land")
    found = {each["group"]["@header.land"]: each["estimate"] for each in app.results()}
    assert found == {"DK": 3, None: 2}


def test_a_broken_record_is_logged_kept_and_harms_no_other(kafka):
    app, broken = App(kafka, 1), Record(b'{"user": ', b"k", headers=[("trace", b"7")])
    app.send([{"user": 1}, *[broken] * 30, {"user": 2}, Record(None), {"user": None}])
    log = app.run(*USER, "--dead-letter", f"{app.id}-dead")
    status = app.status()
    assert (app.estimate(), status["rejected"], status["skipped"]) == (2, 30, 2)
    assert f"rejected {app.topic}[0] offset 1: " in log
    assert (log.count(" offset "), "rejected 20 more" in log) == (10, True)
    letters = list(kafka.read(f"{app.id}-dead"))
    assert {(each.key(), each.value()) for each in letters} == {(broken.key, broken.value)}
    headers = dict(letters[0].headers())
    assert (len(letters), headers["trace"], headers["bottomk.offset"]) == (30, b"7", b"1")
    assert headers["bottomk.topic"] == app.topic.encode()
    assert b"JSON" in headers["bottomk.cause"]


@pytest.mark.slow
def test_nothing_is_committed_past_a_dead_letter_that_was_refused(app, kafka):
    # Too small even for the headers of a letter that is cut.
    dead = kafka.new_topic(1, {"max.message.bytes": "100"})
    app.send([*users(8), np.random.default_rng(0).bytes(5000)])
    done = app.attempt(*USER, "--dead-letter", dead)
    assert (done.returncode, "max.message.bytes" in done.stderr) == (4, True)
    assert app.committed() < 9
    app.run(*USER, "--dead-letter", f"{dead}-roomy")
    assert (app.estimate(), len(list(kafka.read(f"{dead}-roomy")))) == (8, 1)


@pytest.mark.slow
def test_only_committed_transactions_count_and_until_end_ends(app, kafka):
    producer = Producer(kafka.config | {"transactional.id": app.id})
    producer.init_transactions(60)
    endings = [producer.commit_transaction, producer.abort_transaction, None]
    for first, end in zip((0, 100, 200), endings, strict=True):
        producer.begin_transaction()
        for user in range(first, first + 40):
            producer.produce(app.topic, b'{"user": %d}' % user, partition=user % 4)
        producer.flush()
        if end:
            end(60)
    app.run(*USER)
    assert app.estimate() == 40
    producer.commit_transaction(60)
    assert wait_for(lambda: app.run(*USER) and app.estimate() > 40, "the commit's markers")
    app.run(*USER)
    assert (app.estimate(), app.status()["lag"]) == (80, 0)


def test_a_new_app_can_start_at_the_end(app):
    latest = [*USER, "-X", "auto.offset.reset=latest"]
    app.send(users(100))
    app.run(*latest)
    app.send(users(1000, 1007))
    app.run(*latest)
    assert app.estimate() == 7


@pytest.mark.parametrize("kind", ["bottom-k", "threshold"])
@pytest.mark.slow
def test_a_sketch_of_a_million_hashes_fits_default_record_limits(app, kind):
    keys, one_pass = np.arange(3_000_000, dtype=np.uint64), Sketch(k=2**20, kind=kind)
    one_pass.update(keys)
    for half in np.split(keys, 2):
        app.send(part.tobytes() for part in np.split(half, 100))
        app.run("--format", "u64", "--k", 2**20, "--sketch", kind)
    assert (app.sketch(), app.estimate()) == (one_pass, one_pass.estimate().value)


@pytest.mark.slow
def test_snapshots_keep_the_state_small_as_the_same_keys_come_again(app, kafka):
    options = ["--format", "u64", "--k", 2**17, "--state-partitions", 2]
    for _ in range(6):
        app.send(part.tobytes() for part in np.split(np.arange(2**17 - 8, dtype=np.uint64), 8))
        app.run(*options)
    live = {each.key(): len(each) for each in kafka.read(app.state_topic)}
    assert app.estimate() == 2**17 - 8
    assert sum(live.values()) < 3.5 * 8 * 2**17
    (claim,) = kafka.cluster.commits(f"{app.id}-merge", [(app.state_topic, 1)]).values()
    assert 0 < int(claim.metadata.split()[1]) <= claim.offset

    # That offset must not be taken to hold for a new topic of the same name.
    kafka.cluster.delete_topic(app.state_topic)
    wait_for(lambda: not kafka.cluster.describe([app.state_topic]), "the deletion")
    app.send([np.arange(5, dtype=np.uint64).tobytes()])
    app.run(*options, "--accept-loss")
    assert app.estimate() == 5


def test_the_last_window_closes_once_traffic_stops(app):
    app.send(Record({"user": user}, partition=0) for user in range(5))
    windows = ["--window", "2s", "--grace", "0", "--idle-timeout", "1s"]
    with app.start(*USER, *windows):
        wait_for(lambda: (found := app.results()) and all(each["final"] for each in found), "final")
    assert sum(each["estimate"] for each in app.results()) == 5


def test_past_max_cells_the_worker_stops_and_loses_nothing(app):
    options = [*USER, "--group-by", "user"]
    app.send(users(500))
    done = app.attempt(*options, "--max-cells", 100)
    assert (done.returncode, "more than --max-cells" in done.stderr) == (6, True)
    app.run(*options)
    assert [each["estimate"] for each in app.results()] == [1] * 500


def test_a_counter_added_to_a_running_app(app, tmp_path):
    old, new = tmp_path / "old.toml", tmp_path / "new.toml"
    old.write_text("[counters.old]")
    new.write_text("[counters.old]\n[counters.new]")
    app.send(users(10))
    with app.start(*USER, "--config", old) as outdated:
        wait_for(lambda: app.estimate() == 10, "the first count")
        with app.start(*USER, "--config", new) as worker:
            assert outdated.wait() == 2
            assert "another worker has changed this app's counters" in outdated.log
            app.send(users(10, 13))
            wait_for(lambda: app.status()["read"] == 13, "the new records")
            assert worker.stop() == 0
    found = {each["counter"]: (each["estimate"], "since" in each) for each in app.results()}
    assert found == {"old": (13, False), "new": (3, True)}

"""The poll loop and its two readers, with no broker and no real time."""

import json
import logging
import signal
from contextlib import contextmanager
from itertools import pairwise

import pytest

from bottomk.cli.commands.run import run
from bottomk.counting.results import windows
from bottomk.errors import BrokerError, LossError, RegistryUnavailable, SchemaLoss
from bottomk.records.messages import MessageDecoder
from bottomk.worker import lifecycle
from tests.support.fake_kafka import START_MS, FakeKafka

COUNT, MERGE, STATE = "app", "app-merge", "app-state"
MINUTES = ("--window", "1m", "--grace", "0", "--time-field", "time")
LONG_AGO_MS = START_MS - 30 * 86_400_000


class Bench:
    """An app on a fake Kafka. Its input has two partitions."""

    def __init__(self, monkeypatch, capsys):
        self._capsys = capsys
        self.kafka, self._log = FakeKafka(monkeypatch), ""
        self.kafka.create("in", 2)
        run_worker = lifecycle.run_worker

        def observed(settings, options, plan, stop, stats):
            self.stop, self.stats = stop, stats
            run_worker(settings, options, plan, stop, stats)

        monkeypatch.setattr(lifecycle, "run_worker", observed)
        monkeypatch.setattr(lifecycle, "warm_up", lambda *_: None)
        monkeypatch.setattr(signal, "signal", lambda *_: None)
        # The command gives the log a handler, which must not outlast the test.
        monkeypatch.setattr(logging.getLogger("bottomk"), "handlers", [])
        monkeypatch.setattr(logging.getLogger("bottomk"), "propagate", True)

    def send(self, partition, users, **fields):
        for user in users:
            self.kafka.append("in", partition, json.dumps({"user": user, **fields}).encode())

    def run(self, *options, script=None):
        """To the end of the input, or else of a script, which yields conditions to wait for."""
        self._waits_for, deadline_s = lambda: True, self.kafka.now_s + 300
        self.polled_at_s = []

        def take_turn(group):
            if self.kafka.now_s > deadline_s:
                pytest.fail("the worker has stalled")
            if group == MERGE:
                self.polled_at_s.append(self.kafka.now_s)
            has_begun = self.polled_at_s and group != COUNT
            while script and has_begun and not self.stop.requested and self._waits_for():
                if (condition := next(script, None)) is None:
                    self.stop.request()
                self._waits_for = condition

        self.kafka.before_poll = take_turn
        own = "-b fake:1 --topic in --output out --app-id app --key user --fetcher python"
        own += " --state-partitions 3 --interval 1s" + ("" if script else " --until-end")
        run.main([*own.split(), *map(str, options)], standalone_mode=False)

    def seconds(self, seconds):
        until_s = self.kafka.now_s + seconds
        return lambda: self.kafka.now_s >= until_s

    def output(self, kind="distinct"):
        """The latest record for each key."""
        latest = {each.key(): each.value() for each in self.kafka.topics["out"][0]}
        return [each for each in map(json.loads, latest.values()) if each["type"] == kind]

    def count(self):
        return sum(each["count"] for each in self.output())

    def committed(self):
        commits = self.kafka.commits[COUNT]
        return [commits["in", at].offset if ("in", at) in commits else 0 for at in range(2)]

    def logged(self, text):
        self._log += self._capsys.readouterr().err
        return [line for line in self._log.splitlines() if text in line]

    @property
    def reader(self):
        return self.kafka.members[COUNT]


@pytest.fixture
def app(monkeypatch, capsys):
    return Bench(monkeypatch, capsys)


def test_a_run_goes_on_from_the_last_and_commits_only_what_is_stored(app):
    app.send(0, range(10))
    app.send(1, range(5, 20))
    app.run()
    history = app.kafka.history
    # The first write to the state is the manifest.
    assert history[: history.index(("commit", COUNT))].count(("write", STATE)) > 1
    app.send(1, range(15, 30))
    app.run()
    assert (app.count(), app.committed(), app.stats.totals.read) == (30, [10, 30], 15)


def decoding(patch, decode, real=MessageDecoder.decode):
    """In place of decoding what is fetched. A decoder's own trial batch is left alone."""

    def chosen(decoder, batch):
        is_trial = batch.values().nulls.size == len(batch)
        return (real if is_trial else decode)(decoder, batch)

    patch.setattr(MessageDecoder, "decode", chosen)


def test_a_run_to_the_end_leaves_what_arrives_after_its_start(app, monkeypatch):
    app.send(0, range(10))
    decode = MessageDecoder.decode

    def sending_more(decoder, batch):
        app.send(1, range(100, 105))
        return decode(decoder, batch)

    decoding(monkeypatch, sending_more)
    app.run()
    assert (app.count(), app.committed()) == (10, [10, 0])


def test_a_stop_stores_and_publishes_what_was_read(app):
    def script():
        yield lambda: app.stats.unready_because is None
        app.send(0, range(10))
        yield lambda: app.stats.totals.read == 10
        assert app.committed() == [0, 0]

    app.run("--interval", "1h", script=script())
    assert (app.count(), app.committed(), app.kafka.members) == (10, [10, 0], {})


@pytest.mark.parametrize(("kind", "committed", "read"), [("revoke", 10, 10), ("lost", 0, 20)])
def test_a_revoked_partition_is_committed_and_a_lost_one_is_not(app, kind, committed, read):
    def script():
        app.send(0, range(10))
        yield lambda: app.stats.totals.read == 10
        app.reader.rebalance(kind, "in", [0])
        yield app.seconds(1)
        assert app.committed() == [committed, 0]
        app.reader.rebalance("assign", "in", [0])
        yield app.seconds(1)

    app.run("--interval", "1h", script=script())
    assert (app.count(), app.committed(), app.stats.totals.read) == (10, [10, 0], read)


@pytest.mark.parametrize(("group", "topic"), [(COUNT, "in"), (MERGE, STATE)])
def test_a_partition_that_leaves_and_returns_within_a_poll_restarts_the_worker(app, group, topic):
    def script():
        app.send(1, range(10))
        yield lambda: app.count() == 10
        app.send(1, range(10, 20))
        app.kafka.members[group].rebalance("revoke", topic, [1])
        app.kafka.members[group].rebalance("assign", topic, [1])
        yield lambda: app.count() == 20

    app.run(script=script())
    assert len(app.logged("left and came back")) == 1


def test_nothing_is_published_from_a_state_partition_that_is_not_ours(app):
    def script():
        yield lambda: app.stats.unready_because is None
        app.kafka.members[MERGE].rebalance("lost", STATE, [1, 2])
        app.send(0, range(10))
        yield lambda: app.committed() == [10, 0]
        yield app.seconds(5)
        assert (app.count(), app.stats.unready_because) == (0, "joining or restoring")
        app.kafka.members[MERGE].rebalance("assign", STATE, [1, 2])
        yield lambda: app.count() == 10

    app.run(script=script())


@pytest.mark.parametrize("group", [COUNT, MERGE])
def test_a_refused_commit_is_tried_again_between_polls(app, group):
    def script():
        app.kafka.refusing.add(group)
        app.send(0, range(10))
        yield app.seconds(10)
        assert not app.kafka.commits[group]
        assert app.count() == 0 or group == COUNT
        app.kafka.refusing.clear()
        yield lambda: app.count() == 10 and app.committed() == [10, 0]

    app.run(script=script())


def test_an_outage_is_waited_out_in_good_health(app):
    def script():
        app.send(0, range(10))
        yield lambda: app.stats.totals.read == 10
        app.kafka.is_down = True
        yield app.seconds(60)
        assert app.kafka.now_s - app.stats.heartbeat_at < 1
        assert app.committed() == [0, 0]
        app.kafka.is_down = False
        yield lambda: app.count() == 10

    app.run(script=script())
    assert 5 <= len(app.logged("waiting for Kafka")) <= 7


def test_a_stop_in_an_outage_gives_up_and_loses_nothing(app):
    def script():
        app.send(0, range(10))
        yield lambda: app.stats.totals.read == 10
        app.kafka.is_down = True

    with pytest.raises(BrokerError, match="without Kafka's acknowledgement"):
        app.run(script=script())
    app.kafka.is_down = False
    app.run()
    assert app.count() == 10


def expire_input(kafka):
    kafka.starts["in", 0] = 15


def damage_input(kafka):
    kafka.damaged["in", 0].append(range(12, 17))


@pytest.mark.parametrize("accepts", [False, True])
@pytest.mark.parametrize(
    ("lose", "cause"), [(expire_input, "10 to 14"), (damage_input, "12 to 16")]
)
def test_a_running_worker_meets_a_loss_of_input(app, lose, cause, accepts):
    def script():
        app.send(0, range(10))
        yield lambda: app.count() == 10
        app.send(0, range(10, 20))
        lose(app.kafka)
        yield lambda: app.committed() == [20, 0]

    if accepts:
        app.run("--accept-loss", script=script())
        assert (app.count(), app.output()[0]["incomplete"], len(app.logged(cause))) == (15, True, 1)
    else:
        with pytest.raises(LossError, match=cause):
            app.run(script=script())
        assert (app.count(), app.committed()) == (10, [10, 0])


def test_a_restore_meets_damaged_state(app):
    app.send(0, range(10))
    app.run()
    for partition in 1, 2:
        app.kafka.damaged[STATE, partition].append(range(app.kafka.end((STATE, partition))))
    app.send(0, range(10, 13))
    with pytest.raises(LossError, match=r"offsets 0 to \d+ of app-state\[1]"):
        app.run()
    app.run("--accept-loss")
    assert (app.count(), app.output()[0]["incomplete"]) == (3, True)


def test_while_the_registry_is_away_the_loop_polls_and_publishes(app, monkeypatch):
    decode, tries = MessageDecoder.decode, []

    def unavailable(_decoder, _batch):
        tries.append(app.kafka.now_s)
        raise RegistryUnavailable("the registry is away")

    def script():
        app.send(0, range(10))
        yield lambda: app.stats.totals.read == 10
        decoding(monkeypatch, unavailable)
        app.send(0, range(10, 20))
        app.send(1, range(20, 30))
        yield app.seconds(60)
        assert (app.count(), app.committed()) == (10, [10, 0])
        assert app.stats.unready_because == "waiting for Schema Registry"
        assert 30 < len(tries) <= 61
        decoding(monkeypatch, decode)
        yield lambda: app.count() == 30 and app.stats.unready_because is None

    app.run(script=script())
    assert (app.committed(), app.stats.totals.read) == ([20, 10], 30)
    assert longest_gap(app.polled_at_s) < 1


def test_a_run_to_the_end_outlasts_the_registrys_outage(app, monkeypatch):
    decode, back_at_s = MessageDecoder.decode, app.kafka.now_s + 30

    def flaky(decoder, batch):
        if app.kafka.now_s < back_at_s:
            # The next poll then holds records past the stop.
            app.send(0, [100])
            raise RegistryUnavailable("the registry is away")
        return decode(decoder, batch)

    decoding(monkeypatch, flaky)
    app.send(0, range(10))
    app.send(1, range(10, 20))
    app.run()
    assert (app.count(), app.committed()) == (20, [10, 10])


def test_a_registry_without_our_schemas_is_a_loss(app, monkeypatch):
    decode = MessageDecoder.decode

    @contextmanager
    def accepted():
        with monkeypatch.context() as patch:
            decoding(patch, decode)
            yield

    def lacking(_decoder, _batch):
        raise SchemaLoss("no schema 7", accepted)

    decoding(monkeypatch, lacking)
    app.send(0, range(10))
    with pytest.raises(SchemaLoss):
        app.run()
    assert app.committed() == [0, 0]
    app.run("--accept-loss")
    assert (app.committed(), app.output()[0]["incomplete"]) == ([10, 0], True)


def test_a_partition_that_leads_is_paused_so_that_a_backlog_fits(app):
    options = (*MINUTES, "--retain", "0", "--max-cells", 400, "--history-records", 0)
    app.run(*options)
    for minute in range(600):
        for partition in range(2):
            users = range(100 * partition, 100 * partition + 100)
            app.send(partition, users, time=LONG_AGO_MS + 60_000 * minute)

    def script():
        yield lambda: app.reader.paused == {("in", 0)}
        yield lambda: ("in", 0) not in app.reader.paused
        yield lambda: app.committed() == [60_000] * 2

    app.run(*options, script=script())
    assert [each["count"] for each in app.output()] == [200] * 600


def longest_gap(times_s):
    return max(later - earlier for earlier, later in pairwise(times_s))


def test_a_long_publication_is_sliced_warned_of_and_carried_on_after_a_stop(app, monkeypatch):
    options = ("--window", "1h", "--hop", "1m", "--group-by", "user")
    app.send(0, range(100))
    monkeypatch.setattr(windows, "PIECE_WINDOWS", 60)
    app.kafka.write_s = 0.01

    def script():
        yield lambda: app.logged("--early-results next")
        app.send(1, range(7))
        yield lambda: app.committed() == [100, 7]
        assert longest_gap(app.polled_at_s) < 3

    app.run(*options, script=script())
    assert 2000 < len(app.output()) < 6000
    assert longest_gap([*app.polled_at_s, app.kafka.now_s]) < 10
    app.run(*options)
    assert [each["count"] for each in app.output()] == [1] * 6000

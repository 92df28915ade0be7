"""Three workers and a broker under faults must end where one undisturbed pass does."""

import signal
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from datetime import datetime
from random import Random

from bottomk import Sketch
from scripts.broker import Broker
from scripts.rig import App, Kafka, Output, Worker, wait_for

from . import require
from .chaos_traffic import CONFIG, PARTITIONS, Cell, Traffic

_WORKERS = 3
# The test broker's own timeout, for the consumer protocol, is 6 s.
_CLASSIC = ["-X", "session.timeout.ms=4000", "-X", "heartbeat.interval.ms=500"]
_PAUSE_S = 9
_EAGER_CLEANING = {
    "segment.ms": "100",
    "min.cleanable.dirty.ratio": "0",
    "delete.retention.ms": "0",
}


class _Faults:
    def __init__(self, broker: Broker, app: App, start: Callable[[], Worker], seed: int) -> None:
        self._broker, self._app, self._start, self._random = broker, app, start, Random(seed)
        self.workers = [start() for _ in range(_WORKERS)]
        self._pauses: dict[Worker, threading.Timer] = {}

    def _victim(self) -> Worker:
        """One that has joined its groups and is awake."""

        def candidates() -> list[Worker]:
            self.check_alive()
            asleep = [worker for worker, timer in self._pauses.items() if timer.is_alive()]
            return [each for each in self.workers if each not in asleep and "assigned" in each.log]

        return self._random.choice(wait_for(candidates, "a worker to be ready"))

    def check_alive(self) -> None:
        for worker in self.workers:
            require(worker.process.poll() is None, f"a worker ended by itself:\n{worker.log}")

    def kill(self) -> None:
        victim = self._victim()
        victim.kill()
        self.workers[self.workers.index(victim)] = self._start()

    def pause(self) -> None:
        victim = self._victim()
        victim.process.send_signal(signal.SIGSTOP)
        self._pauses[victim] = threading.Timer(
            _PAUSE_S, victim.process.send_signal, [signal.SIGCONT]
        )
        self._pauses[victim].start()

    def join(self) -> None:
        newcomer = self._start()
        newcomer.await_log("assigned")
        leaving = self._victim()
        require(leaving.stop() == 0, f"a worker did not stop cleanly:\n{leaving.log}")
        self.workers[self.workers.index(leaving)] = newcomer

    def restart_broker(self) -> None:
        # A worker that is still starting would rightly give up on an absent broker.
        for worker in self.workers:
            worker.await_log("joining")
        self._random.choice([self._broker.stop, self._broker.kill])()
        self._broker.start()

    def compact(self) -> None:
        self._app.kafka.configure(self._app.state_topic, _EAGER_CLEANING)
        time.sleep(2)

    def wake_all(self) -> None:
        for timer in self._pauses.values():
            timer.join()


def run(broker: Broker, faults: int, seed: int, protocol: str) -> None:
    app, random = App(Kafka(broker.bootstrap), PARTITIONS), Random(seed)
    config = broker.directory / f"{app.id}.toml"
    config.write_text(CONFIG)
    options = ["--config", config, "--idle-timeout", "1d", "--state-partitions", "5"]
    options += _CLASSIC if protocol == "classic" else ["-X", "group.protocol=consumer"]
    kinds = [_Faults.kill, _Faults.pause, _Faults.join, _Faults.restart_broker, _Faults.compact]
    schedule = [kinds[at % len(kinds)] for at in range(faults)]
    random.shuffle(schedule)
    traffic = Traffic(app, seed)
    with ExitStack() as exits:
        site = _Faults(broker, app, lambda: exits.enter_context(app.start(*options)), seed)
        with traffic.flowing():
            wait_for(app.results, "the first result")
            for fault in schedule:
                print(fault.__name__, end=" ", flush=True)
                fault(site)
                time.sleep(random.uniform(1, 6))
                site.check_alive()
            site.wake_all()
        # Each look reads the whole output, which on a busy machine takes a minute.
        wait_for(lambda: site.check_alive() or _has_settled(app, traffic), "the end", 400)
        for worker in site.workers:
            require(worker.stop() == 0, f"a worker did not stop cleanly:\n{worker.log}")
    print(f"\n{dict(Counter(fault.__name__ for fault in schedule))}, {traffic.sent:,} records")
    one_pass = traffic.one_pass()
    _check_state(app, one_pass)
    _check_output(app, one_pass)


def _has_settled(app: App, traffic: Traffic) -> bool:
    latest = dict(app.history()).values()
    read = sum(record["read"] for record in latest if record["type"] == "status")
    # The closing events open a window of their own, with no key in it.
    windows = [each for each in latest if each.get("window") and each["estimate"]]
    return read >= traffic.sent and all(each["final"] for each in windows)


def _cell_of(record: Output) -> Cell:
    start = datetime.fromisoformat(record["window"]["start"]) if record["window"] else None
    return (
        record["counter"],
        record["group"].get("shop", ""),
        int(start.timestamp()) * 1000 if start else 0,
    )


def _check_state(app: App, one_pass: dict[Cell, Sketch]) -> None:
    stored = {
        (counter, "".join(map(str, group)), start_ms): sketch
        for counter in ("all", "kept")
        for (group, start_ms), sketch in app.cells(counter).items()
        if sketch.estimate().value
    }
    wrong = [cell for cell in one_pass | stored if stored.get(cell) != one_pass.get(cell)]
    require(not wrong, f"{len(wrong)} sketches differ from one pass, among them {wrong[:3]}")
    places = [(app.state_topic, partition) for partition in range(5)]
    written = sum(app.kafka.cluster.ends(places).values())
    left = sum(1 for _ in app.kafka.read(app.state_topic))
    require(left < written, "the state topic was never folded and compacted")
    print(f"{len(stored):,} sketches are byte-identical to one pass.")
    print(f"Compaction removed {written - left:,} of {written:,} state records.")


def _check_output(app: App, one_pass: dict[Cell, Sketch]) -> None:
    history = [(key, each) for key, each in app.history() if each["type"] == "distinct"]
    finals: dict[bytes, int] = {}
    stale = 0
    for key, record in history:
        if record["final"]:
            first = finals.setdefault(key, record["estimate"])
            require(first == record["estimate"], f"a final {first} changed: {record}")
        else:
            stale += key in finals
    latest = {_cell_of(record): record["estimate"] for _, record in history}
    wrong = [cell for cell, each in one_pass.items() if latest.get(cell) != each.estimate().value]
    require(not wrong, f"{len(wrong)} results differ from one pass, among them {wrong[:3]}")
    status = app.status()
    require(not (status["late"] or status["rejected"]), f"records were left out: {status}")
    print(f"None of {len(finals):,} final values changed. {stale} early results came after theirs.")

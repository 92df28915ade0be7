"""Three workers on three nodes, under faults, must end where one undisturbed pass does."""

import time
from collections import Counter
from contextlib import ExitStack
from datetime import datetime
from random import Random

import numpy as np

from bottomk import Sketch
from bottomk.app import names
from bottomk.app.state_copy import StateCopy
from bottomk.counting.cells.table import group_values, groups_of, places_of
from scripts.broker import Nodes
from scripts.rig import App, Kafka, Output, wait_for

from . import CheckFailed, require
from .chaos_traffic import CONFIG, EXPIRING, PARTITIONS, Cell, Traffic
from .commands import probing
from .faults import Faults

PROTOCOL_OPTIONS = {
    # The test broker's own timeout, for the consumer protocol, is 6 s.
    "classic": ["-X", "session.timeout.ms=4000", "-X", "heartbeat.interval.ms=500"],
    "consumer": ["-X", "group.protocol=consumer"],
}


def run(
    nodes: Nodes, faults: int, seed: int, protocol: str, fetcher: str, first_kind: int = 0
) -> None:
    """The kinds of fault take turns, from `first_kind` on, and are then shuffled."""
    app, random = App(Kafka(nodes.bootstrap), PARTITIONS), Random(seed)
    config = nodes.directory / f"{app.id}.toml"
    config.write_text(CONFIG)
    options = ["--config", config, "--idle-timeout", "1d", "--state-partitions", "5"]
    options += ["--fetcher", fetcher]
    # Workers that poll less often leave more of a small machine to the brokers.
    options += ["--interval", "1s", "-X", "fetch.wait.max.ms=300", *PROTOCOL_OPTIONS[protocol]]
    # One folder for all, so a worker finds caches of any age, and too little memory for the cells.
    options += ["--state-dir", nodes.directory / f"{app.id}-cells", "--memory", "2MB"]
    traffic = Traffic(app, seed)
    with ExitStack() as exits:
        site = Faults(
            nodes, app, lambda: exits.enter_context(app.start(*options, fresh=True)), seed
        )
        schedule = [site.kinds[(first_kind + at) % len(site.kinds)] for at in range(faults)]
        random.shuffle(schedule)
        # The app has then noted where its history ends.
        site.workers[0].await_log("joining")
        with traffic.flowing(), probing(app.kafka, *PROTOCOL_OPTIONS[protocol]) as outcomes:
            wait_for(lambda: site.check_alive() or app.results(), "the first result")
            for fault in schedule:
                began = time.monotonic()
                fault()
                time.sleep(random.uniform(0, 3))
                print(f"{fault.__name__} ({time.monotonic() - began:.0f} s)", end=" ", flush=True)
                site.check_alive()
            site.wake_all()
        try:
            wait_for(lambda: site.check_alive() or not _unsettled(app, traffic), "the end", 400)
        except TimeoutError:
            logs = "\n\n".join(worker.log[-3000:] for worker in site.workers)
            raise CheckFailed(f"{logs}\nAt the end, {_unsettled(app, traffic)}") from None
        for worker in site.workers:
            require(worker.stop() == 0, f"a worker did not stop cleanly:\n{worker.log}")
    print(f"\n{dict(Counter(fault.__name__ for fault in schedule))}, {traffic.sent:,} records")
    print(f"Commands meanwhile: {dict(outcomes)}")
    _check_state(app, traffic.one_pass(with_late=True))
    _check_events(app, traffic)
    _check_output(app, traffic)


def _unsettled(app: App, traffic: Traffic) -> str | None:
    history = app.history()
    latest = dict(history)
    read = sum(record["read"] for record in latest.values() if record["type"] == "status")
    if read < traffic.sent:
        return f"{read:,} of {traffic.sent:,} records have been read"
    # A former owner's early result may stay the last for an expired window; see operations.md.
    latest |= {
        key: each for key, each in history if each.get("final") and each["counter"] == EXPIRING
    }
    # The closing events open a window of their own, with no key in it.
    windows = [each for each in latest.values() if each.get("window") and each["estimate"]]
    early = [each for each in windows if not each["final"]]
    return f"{len(early)} results are not final, among them {early[0]}" if early else None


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
    cluster = app.kafka.cluster
    written = sum(cluster.retrying(lambda: cluster.ends(places)).values())
    records = list(app.kafka.read(app.state_topic))
    left, has_tombstones = len(records), any(each.value() is None for each in records)
    require(left < written or has_tombstones, "no snapshot of the state was ever written")
    print(f"{len(stored):,} sketches are byte-identical to one pass.")
    print(f"Compaction removed {written - left:,} of {written:,} state records.")


def _check_events(app: App, traffic: Traffic) -> None:
    stored = {}
    for batch in StateCopy(app.kafka.cluster, names.App(app.id)).read()["kept"].store.export():
        assert batch.events is not None
        groups, (panes, missed, _) = groups_of(batch.names).tolist(), places_of(batch.names)
        parts = np.split(batch.events.rows, np.cumsum(batch.events.sizes)[:-1])
        for group, pane, is_late, rows in zip(groups, panes, missed > 0, parts, strict=True):
            if rows.size:
                stored[str(group_values(group)[0]), int(pane), bool(is_late)] = rows.tolist()
    one_pass = traffic.kept_events()
    wrong = [cell for cell in one_pass | stored if stored.get(cell) != one_pass.get(cell)]
    require(not wrong, f"the events of {len(wrong)} cells differ, among them {wrong[:3]}")
    print(f"{sum(map(len, stored.values())):,} kept events are those of one pass.")


def _check_output(app: App, traffic: Traffic) -> None:
    history = [(key, each) for key, each in app.history() if each["type"] == "distinct"]
    finals: dict[bytes, int] = {}
    stale = 0
    for key, record in history:
        if record["final"]:
            first = finals.setdefault(key, record["estimate"])
            require(first == record["estimate"], f"a final {first} changed: {record}")
        else:
            stale += key in finals
    latest = {_cell_of(record): record for _, record in history}
    for with_late in (False, True):
        truths = {at: each.estimate().value for at, each in traffic.one_pass(with_late).items()}
        found = {
            cell: (record.get("revised", record) if with_late else record)["estimate"]
            for cell, record in latest.items()
            if cell[0] != EXPIRING
        }
        wrong = [cell for cell in truths | found if found.get(cell) != truths.get(cell, 0)]
        require(not wrong, f"{len(wrong)} results differ from one pass, among them {wrong[:3]}")
    status = app.status()
    totals = status["late"], status["dropped"], status["rejected"]
    require(totals == (traffic.late, traffic.late, 0), f"{traffic.late} were late: {status}")
    revised = sum("revised" in record for record in latest.values())
    print(f"None of {len(finals):,} final values changed. {stale} early results came after theirs.")
    print(
        f"{revised:,} revisions equal one pass, and {len(found) - len(truths):,} zeros fill gaps."
    )

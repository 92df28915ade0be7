"""The chaos check's counters and events, and what one undisturbed pass makes of them."""

import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice

import numpy as np

from bottomk import Sketch
from bottomk.counting.cells.events import record_ids
from bottomk.kafka.publisher import Outgoing, Publisher
from bottomk.sketch.hashing import hasher_for
from bottomk_kernels.sketching import tabulation
from bottomk_kernels.sketching.buffers import NO_LIMIT
from scripts.rig import App

PARTITIONS, K, WINDOW_MS = 6, 1024, 60_000
_KEPT_EVENTS = 2
# This counter's windows expire at once, which makes the workers write snapshots often.
EXPIRING = "brief"
CONFIG = f"""
key = "user"
k = {K}
time_field = "time"
grace = "0"

[counters.all]

[counters.kept]
group_by = "shop"
window = "1m"
retain = "30d"
fill_empty = true
keep_events = {_KEPT_EVENTS}

[counters.{EXPIRING}]
group_by = "page"
window = "10s"
retain = "0"
"""
_HISTORY_ROUNDS = 40
_START_MS = 1_767_225_600_000
_ROUND, _ROUND_MS, _ROUND_EVERY_S = 300, 1500, 0.2

# A counter, a shop and a window's start.
Cell = tuple[str, str, int]


class Traffic:
    """History in reverse order, and then events in order, of which a few are minutes behind.

    Those are late for `kept`, which revises its windows, and `brief` drops them.
    """

    def __init__(self, app: App, seed: int) -> None:
        self._topic, self._random = app.topic, np.random.default_rng(seed)
        self._publisher = Publisher(app.kafka.cluster)
        self._on_time: dict[Cell, list[int]] = defaultdict(list)
        self._late: dict[Cell, list[int]] = defaultdict(list)
        # By shop, window and whether they were late: each event's user, time, partition and offset.
        self._events: dict[tuple[str, int, bool], list[tuple[int, ...]]] = defaultdict(list)
        self.sent = self.late = 0
        for rounds in range(_HISTORY_ROUNDS):
            self._time_ms = _START_MS - 10 * _ROUND_MS * rounds
            self._send_round()
        self._time_ms = _START_MS
        self._publisher.wait()

    def _send_round(self, late_share: float = 0, has_keys: bool = True) -> None:
        # A tenth are heavy users, who have more events than are kept.
        users = self._random.integers(np.where(np.arange(_ROUND) % 10, 1_000_000, 20)).tolist()
        # Shops differ in size, so that some cells are exact and some estimate.
        shops = self._random.geometric(0.4, _ROUND).tolist()
        behind = (self._random.random(_ROUND) < late_share).tolist()
        for number, (user, shop, is_late) in enumerate(zip(users, shops, behind, strict=True)):
            time_ms = self._time_ms - 3 * WINDOW_MS * is_late
            event = f'"user":{user},"shop":{shop},"page":{number % 60},' if has_keys else ""
            value = f'{{{event}"time":{time_ms}}}'.encode()
            self._publisher.send(Outgoing(self._topic, value, None, number % PARTITIONS))
            if has_keys:
                self._on_time["all", "", 0].append(user)
                cells = self._late if is_late else self._on_time
                cells["kept", str(shop), time_ms - time_ms % WINDOW_MS].append(user)
                place = number % PARTITIONS, (self.sent + number) // PARTITIONS
                self._events[str(shop), time_ms // WINDOW_MS, is_late].append(
                    (user, time_ms, *place)
                )
        self._time_ms, self.sent = self._time_ms + _ROUND_MS, self.sent + _ROUND
        self.late += sum(behind)

    @contextmanager
    def flowing(self) -> Iterator[None]:
        """Afterwards, events with no key close every window."""
        ended = threading.Event()

        def flow() -> None:
            while not ended.is_set():
                self._send_round(late_share=0.02)
                time.sleep(_ROUND_EVERY_S)

        with ThreadPoolExecutor(1) as thread:
            sending = thread.submit(flow)
            try:
                yield
            finally:
                ended.set()
        sending.result()
        self._time_ms += WINDOW_MS
        self._send_round(has_keys=False)
        self._publisher.wait()

    def one_pass(self, with_late: bool) -> dict[Cell, Sketch]:
        sketches = {cell: Sketch(k=K) for cell in self._on_time | self._late}
        for cell, sketch in sketches.items():
            sketch.update(self._on_time.get(cell, []) + self._late.get(cell, []) * with_late)
        return sketches

    def kept_events(self) -> dict[tuple[str, int, bool], list[tuple[int, int, int]]]:
        """The hash, time and id of each event that the cells of `kept` should hold."""
        sources, found = [f"{self._topic}[{at}]" for at in range(PARTITIONS)], {}
        for cell, events in self._events.items():
            users, times_ms, partitions, offsets = np.array(events).T.copy()
            hashes, ids = np.empty(users.size, np.uint64), record_ids(sources, partitions, offsets)
            tabulation.hash_under(hasher_for(0).tables, users.view(np.uint64), NO_LIMIT, hashes)
            by_key = defaultdict(list)
            for row in sorted(zip(hashes.tolist(), times_ms.tolist(), ids.tolist(), strict=True)):
                by_key[row[0]].append(row)
            ends = (own[:_KEPT_EVENTS] + own[_KEPT_EVENTS:][-1:] for own in by_key.values())
            found[cell] = [row for own in islice(ends, K) for row in own]
        return found

"""The chaos check's counters and events, and what one undisturbed pass makes of them."""

import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from bottomk import Sketch
from bottomk.kafka.publisher import Outgoing, Publisher
from scripts.rig import App

PARTITIONS, K, WINDOW_MS = 6, 1024, 60_000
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
        self.sent = self.late = 0
        for rounds in range(_HISTORY_ROUNDS):
            self._time_ms = _START_MS - 10 * _ROUND_MS * rounds
            self._send_round()
        self._time_ms = _START_MS
        self._publisher.wait()

    def _send_round(self, late_share: float = 0, has_keys: bool = True) -> None:
        users = self._random.integers(1_000_000, size=_ROUND).tolist()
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

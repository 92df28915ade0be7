"""The memory budget that a process's cell stores share."""

import logging
from typing import Protocol
from weakref import WeakSet

from bottomk.counting.cells.cell_file import CannotWrite

log = logging.getLogger(__name__)

UNLIMITED = 1 << 60


class Spilling(Protocol):
    @property
    def index_bytes(self) -> int: ...
    @property
    def buffer_bytes(self) -> int: ...
    def spill(self, kept_bytes: int = 0) -> None: ...


class Budget:
    """Stores report their growth, and the largest are told to move cells to disk."""

    def __init__(self, memory_bytes: int = UNLIMITED) -> None:
        self._memory_bytes = memory_bytes
        # The hashes that one step of reading or writing takes up. It makes a few copies of them.
        self.step_hashes = min(max(memory_bytes // 128, 1), 8 << 20)
        self.stores: WeakSet[Spilling] = WeakSet()
        self._room_bytes = 0
        self._is_disk_failing = False

    def note_growth(self, grown_bytes: int) -> None:
        self._room_bytes -= grown_bytes
        if self._room_bytes < 0:
            self._make_room()

    def _make_room(self) -> None:
        stores = sorted(self.stores, key=lambda store: -store.buffer_bytes)
        free = self._memory_bytes - sum(store.index_bytes for store in stores)
        # Buffers are copied as they grow, so they get half. An index cannot spill, and one that
        # takes all must not make every cell a write of its own.
        allowed = max(free // 2, self._memory_bytes // 8)
        held = sum(store.buffer_bytes for store in stores)
        try:
            for store in stores:
                if held <= allowed * 3 // 4:
                    break
                before = store.buffer_bytes
                store.spill(min(before, allowed) // 4)
                held -= before - store.buffer_bytes
                self._is_disk_failing = False
        except CannotWrite as cause:
            self.note_failure(cause)
        self._room_bytes = max(allowed - held, held // 4)

    def note_failure(self, cause: Exception) -> None:
        if not self._is_disk_failing:
            log.warning(
                "cannot write cells to disk (%s), so they stay in memory, past --memory. Free some "
                "space, or give a --state-dir that has it.",
                cause,
                extra={"event": "disk_unwritable"},
            )
        self._is_disk_failing = True

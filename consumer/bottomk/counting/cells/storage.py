"""Where a process keeps its cells: in memory up to a budget, and in files past that."""

import logging
import os
from collections.abc import Iterable
from itertools import count
from pathlib import Path
from typing import BinaryIO

from bottomk.counting.cells.cell_file import CannotWrite, CellFile, DamagedCache
from bottomk.counting.cells.memory import UNLIMITED, Budget
from bottomk.counting.cells.store import CellStore, Wanted, block_owner
from bottomk.counting.plan.counters import Counter
from bottomk.sketch.hashing import Hasher

log = logging.getLogger(__name__)


class Storage:
    """`folder` is --state-dir. Without it, nothing outlives the process."""

    def __init__(self, memory_bytes: int = UNLIMITED, folder: Path | None = None) -> None:
        self.budget, self._folder = Budget(memory_bytes), folder

    @property
    def is_lasting(self) -> bool:
        return self._folder is not None

    def scratch(
        self, counters: Iterable[Counter], hasher: Hasher, wanted: Wanted | None = None
    ) -> "StoreSet":
        return StoreSet(counters, hasher, self.budget, CellFile(), wanted=wanted)

    def open(
        self, counters: Iterable[Counter], hasher: Hasher, name: str, identity: bytes
    ) -> "StoreSet":
        """The stores that were last kept under this name, unless they had another identity.

        The name is a folder and a file's stem.
        """
        if self._folder:
            try:
                path, lock = _claim(self._folder, name, identity)
                file = CellFile(path, identity)
                return StoreSet(counters, hasher, self.budget, file, lock)
            except OSError as error:
                log.warning(
                    "cannot use the --state-dir %s (%s), so the next start reads all the state",
                    self._folder,
                    error.strerror,
                    extra={"event": "disk_unwritable"},
                )
                self._folder = None
        return self.scratch(counters, hasher)


def _claim(folder: Path, name: str, identity: bytes) -> tuple[Path, BinaryIO]:
    """The first file of this name that no other process has locked, and its lock."""
    import fcntl

    folder.mkdir(0o700, parents=True, exist_ok=True)
    # A folder that has other uses, such as a volume's root, keeps its mode.
    if folder.stat().st_uid == os.getuid() and not any(folder.iterdir()):
        folder.chmod(0o700)
    (own := (folder / name).parent).mkdir(0o700, exist_ok=True)
    own.chmod(0o700)
    for slot in count():
        path = folder / f"{name}.{slot}.cells"
        lock = path.with_suffix(".lock").open("a+b", buffering=0)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            lock.seek(0)
            # Only to spare a warning: the file's checksums would give away another identity.
            if lock.read() != identity:
                CellFile(path).discard()
                lock.truncate(0)
                lock.write(identity)
            return path, lock
        except OSError as error:
            lock.close()
            if not isinstance(error, BlockingIOError):
                raise
    raise AssertionError


class StoreSet:
    """The stores of some counters, in one file, with a checkpoint of whatever fills them.

    The cells on disk may be ahead of the checkpoint. That does no harm: adding again is a no-op.
    """

    def __init__(
        self,
        counters: Iterable[Counter],
        hasher: Hasher,
        budget: Budget,
        file: CellFile,
        lock: BinaryIO | None = None,
        wanted: Wanted | None = None,
    ) -> None:
        self._counters, self._hasher, self._wanted = tuple(counters), hasher, wanted
        self._budget, self._file, self._lock = budget, file, lock
        self.stores: dict[str, CellStore] = {}
        # As it was found in the file.
        self.checkpoint: bytes | None = None
        self._make_stores()
        if lock:
            try:
                self._load()
            except DamagedCache as damage:
                self.discard(damage)

    def _make_stores(self) -> None:
        self.stores = {
            counter.name: CellStore(
                counter, self._hasher, self._budget, self._file, number, self._wanted
            )
            for number, counter in enumerate(self._counters)
        }

    def _load(self) -> None:
        stores = list(self.stores.values())
        for block, index in self._file.blocks():
            stores[block_owner(index)].load_block(block, index)
        self.checkpoint = self._file.read_checkpoint()

    def discard(self, cause: object) -> None:
        """Begin again with no cells."""
        log.warning("%s; reading them from Kafka again", cause, extra={"event": "cache_discarded"})
        self._file.discard()
        self.checkpoint = None
        self._make_stores()

    def expire(self, name: str, first_retained: int) -> None:
        try:
            self.stores[name].expire(first_retained)
        except CannotWrite as cause:
            self._budget.note_failure(cause)

    @property
    def is_lasting(self) -> bool:
        return self._lock is not None

    def save(self, checkpoint: bytes) -> None:
        """Write all cells, and then the checkpoint."""
        try:
            for store in self.stores.values():
                store.spill()
            self._file.write_checkpoint(checkpoint)
        except CannotWrite as cause:
            self._budget.note_failure(cause)

    def close(self) -> None:
        for store in self.stores.values():
            self._budget.stores.discard(store)
        self._file.close()
        if self._lock:
            self._lock.close()

"""Sources of cells that need no Kafka: saved files, and cells at hand."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bottomk.counting.cells.storage import Storage
from bottomk.counting.query.counter_state import CounterStates, NeedsOf, united
from bottomk.counting.query.saved_codec import read_saved


class Stored(NamedTuple):
    """A source, from a function that reads it."""

    name: str
    read: Callable[[NeedsOf | None], CounterStates]

    @classmethod
    def of(cls, name: str, states: CounterStates) -> "Stored":
        return cls(name, lambda _needs_of: states)

    def counter_states(self, needs_of: NeedsOf | None = None) -> CounterStates:
        return self.read(needs_of)


def saved_source(
    paths: Sequence[Path],
    storage: Storage | None = None,
    on_progress: Callable[[float], None] = lambda _share: None,
) -> Stored:
    """Reads the files for each question, and keeps the hashes that it needs."""

    def read(needs_of: NeedsOf | None) -> CounterStates:
        done = total = 0
        with suppress(OSError):
            total = sum(path.stat().st_size for path in paths)

        def on_read(size: int) -> None:
            nonlocal done
            done += size
            on_progress(done / max(total, done, 1))

        return united(read_saved(path, storage, needs_of, on_read) for path in paths)

    return Stored(" and ".join(map(str, paths)), read)

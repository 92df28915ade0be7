"""Writes saved files to disk."""

import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from bottomk.counting.cells.store import CellStore
from bottomk.counting.plan.counters import Plan
from bottomk.counting.query.counter_state import CounterState
from bottomk.counting.query.saved_codec import encode_saved
from bottomk.errors import ConfigError, DataError


def counter_states_from(plan: Plan, stores: Mapping[str, CellStore]) -> list[CounterState]:
    published = [store for store in stores.values() if store.counter.published]
    return [CounterState(store, plan.hasher.fingerprint.hex()) for store in published]


def save(path: Path, plan: Plan, stores: Mapping[str, CellStore]) -> None:
    save_counter_states(path, counter_states_from(plan, stores))


def check_replaceable(path: Path) -> None:
    """Only a saved file may be overwritten, or an empty one such as `mktemp` makes."""
    if not path.exists():
        return
    if not path.is_file():
        raise ConfigError(f"cannot save to {path}: it is not a regular file")
    # A file of any version will do, and that is the last byte of its mark.
    mark = next(encode_saved([]))[:-1]
    try:
        with path.open("rb") as file:
            start = file.read(len(mark))
    except OSError as error:
        raise ConfigError(f"cannot see whether {path} is a saved file: {error.strerror}") from None
    if start not in (b"", mark):
        raise ConfigError(
            f"--save would overwrite {path}, which is not a saved file; choose another name"
        )


def save_counter_states(path: Path, counter_states: Sequence[CounterState]) -> None:
    check_replaceable(path)
    with replacing(path) as file:
        file.writelines(encode_saved(counter_states))


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Whatever happens, the path holds either what it did before or the whole new file."""
    target = path.resolve()
    draft = target.with_name(f".bottomk-{secrets.token_hex(8)}")
    try:
        file = draft.open("xb")
        try:
            with file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"cannot save to {path}: {error.strerror}") from None

"""Saved files on disk."""

import os
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path

from bottomk.counting.cells.store import Board
from bottomk.counting.plan.counters import Plan
from bottomk.counting.query.counter_state import Holding, Holdings
from bottomk.counting.query.saved_codec import decode_saved, encode_saved
from bottomk.errors import ConfigError, DataError


def save(path: Path, plan: Plan, boards: Mapping[str, Board]) -> None:
    published = [board for board in boards.values() if board.counter.published]
    save_holdings(path, [Holding(board, plan.hasher.fingerprint.hex()) for board in published])


def save_holdings(path: Path, holdings: Sequence[Holding]) -> None:
    """Whatever happens, the path holds either what it did before or the whole new file."""
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise ConfigError(f"cannot save to {path}: it is not a regular file")
    draft = target.with_name(f".bottomk-{secrets.token_hex(8)}")
    try:
        file = draft.open("xb")
        try:
            with file:
                file.writelines(encode_saved(holdings))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"cannot save to {path}: {error.strerror}") from None


def load(path: Path) -> Holdings:
    try:
        with path.open("rb") as file:
            return decode_saved(file.read)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from None
    except DataError as cause:
        raise DataError(f"cannot read {path}: {cause}") from None

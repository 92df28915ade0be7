"""An app as a backup holds it: its manifest, one checkpoint, and cells that cover that."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from bottomk.counting.cells.store import CellStore
from bottomk.counting.state.codec import Checkpoint, PublishMarker
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.partition_state import StoredApp
from bottomk.counting.state.progress import Partition, Progress

# No topic has this name, so whoever reads such a marker publishes everything again.
_NO_OUTPUT = "(backup)"


class Backup(NamedTuple):
    manifest: Manifest
    checkpoint: Checkpoint
    stores: Mapping[str, CellStore]


def furthest(app: StoredApp) -> Checkpoint:
    """The furthest that any state partition has come."""
    bookmarks = [state.bookmark for state in app.partitions]
    newest: dict[Partition, Progress] = {}
    for at, progress in (each for bookmark in bookmarks for each in bookmark.positions.items()):
        if at not in newest or progress.sequence > newest[at].sequence:
            newest[at] = progress
    # The markers of releases 1 and 2 have no settings, and do not say what was filled.
    is_told = all(
        each.markers and all(marker.settings for marker in each.markers.values())
        for each in bookmarks
    )
    marker = PublishMarker(
        0,
        _joined(max, (each.first_open for each in bookmarks)),
        _joined(max, (each.first_retained for each in bookmarks)),
        output=_NO_OUTPUT,
        settings=_NO_OUTPUT if is_told else "",
        first_filled=_joined(min, (each.first_filled for each in bookmarks)),
    )
    is_damaged = any(each.damaged for each in bookmarks)
    return Checkpoint(tuple(sorted(newest.items())), marker, is_damaged)


def _joined(choose: Callable[[int, int], int], parts: Iterable[dict[str, int]]) -> dict[str, int]:
    joined: dict[str, int] = {}
    for part in parts:
        joined |= {id: choose(window, joined.get(id, window)) for id, window in part.items()}
    return joined

"""The names of cells. A cell is one counter's sketch for one group and pane.

A cell's name, little-endian:

    8  pane
    2  missed: how many of the pane's windows had closed when its events came
    2  expired: how many of those were past their retention too
    then, for each group field, a 2-byte length and the value; length 0 is null
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bottomk.counting.cells.events import Events
from bottomk.sketch.hashing import Hasher
from bottomk.sketch.numbering import spread
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Flags, Ints, Words

MAX_GROUP_BYTES = 2048
PLACE = np.dtype([("pane", "<i8"), ("lateness", "<u4")])


def lateness_code(missed: Ints, expired: Ints) -> Ints:
    return missed | expired << 16


def cell_names(panes: Ints, lateness: Ints, group_values: Sequence[Texts]) -> Texts:
    places = np.empty(panes.size, PLACE)
    places["pane"], places["lateness"] = panes, lateness
    return Texts.joined([Texts.of_rows(places), *group_values], [0] + [2] * len(group_values))


def only_cell() -> Texts:
    """The one cell of a counter with no groups or windows. It exists even with no keys."""
    return cell_names(np.zeros(1, np.int64), np.zeros(1, np.int64), [])


def places_of(names: Texts) -> tuple[Ints, Ints, Ints]:
    """The pane of each, and how many of its windows were missed and expired."""
    fixed = Texts(names.data, names.starts, names.starts + PLACE.itemsize)
    places = fixed.packed().data.view(PLACE)
    lateness = places["lateness"].astype(np.int64)
    return places["pane"].astype(np.int64), lateness & 0xFFFF, lateness >> 16


def groups_of(names: Texts) -> Texts:
    return Texts(names.data, names.starts + PLACE.itemsize, names.ends)


def homes_of(names: Texts, hasher: Hasher, partitions: int) -> Ints:
    """Which of so many state partitions holds each cell. All of a group's cells are in one."""
    return (spread(groups_of(names), hasher) % np.uint64(partitions)).astype(np.int64)


def group_values(group: bytes) -> list[str | None]:
    values, at = [], 0
    while at < len(group):
        end = at + 2 + int.from_bytes(group[at : at + 2], "little")
        values.append(group[at + 2 : end].decode(errors="backslashreplace") or None)
        at = end
    return values


def group_columns(groups: Texts, fields: int) -> Iterator[list[str | None]]:
    """For each field in turn, what `group_values` gives for it in each of many groups."""
    packed, at, ends = groups.packed()
    data = packed.tobytes() + bytes(2)
    padded = np.frombuffer(data, np.uint8)
    for _ in range(fields):
        starts = at + 2
        at = np.minimum(starts + padded[at] + 256 * padded[at + 1].astype(np.int64), ends)
        bounds = zip(starts.tolist(), at.tolist(), strict=True)
        yield [data[start:end].decode("utf-8", "backslashreplace") or None for start, end in bounds]


class CellBatch(NamedTuple):
    """Some of the hashes of some cells: cell i has the next sizes[i] of them."""

    names: Texts
    sizes: Ints
    limits: Words
    hashes: Words
    # Only under --keep-events.
    events: Events | None = None

    def take(self, rows: Flags) -> "CellBatch":
        hashes = self.hashes[np.repeat(rows, self.sizes)]
        events = self.events and self.events.take(rows)
        return CellBatch(self.names.take(rows), self.sizes[rows], self.limits[rows], hashes, events)

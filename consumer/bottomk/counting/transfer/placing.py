"""Which of a backfill's cells are on time, which are late, and which add nothing."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from bottomk.counting.cells.store import CellStore
from bottomk.counting.cells.table import CellBatch, cell_names, groups_of, lateness_code, places_of
from bottomk.counting.cells.window_ranges import WindowRanges
from bottomk.counting.plan.calendar import BEFORE_ALL
from bottomk.counting.plan.horizon import Horizon
from bottomk.counting.state.backup import furthest
from bottomk.counting.state.manifest import HeldWindows
from bottomk.counting.state.partition_state import StoredApp
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints, Words

# They go into the manifest. Past this, the shortest gaps between them count as published.
_MOST_RANGES = 1000


def with_lateness(batch: CellBatch, codes: Ints | int = 0) -> CellBatch:
    panes = places_of(batch.names)[0]
    places = cell_names(panes, np.zeros_like(panes) + codes, [])
    return batch._replace(names=Texts.joined([places, groups_of(batch.names)], [0, 0]))


def ranges_of(firsts: Ints | list[int], lasts: Ints | list[int]) -> WindowRanges:
    """Windows, whatever their groups."""
    bounds = np.array(firsts, np.int64), np.array(lasts, np.int64)
    return WindowRanges(np.zeros(len(firsts), np.int64), *bounds).within().joined()


def occupied(store: CellStore) -> WindowRanges:
    panes = store.pane_sizes()[0]
    return ranges_of(panes, store.counter.last_windows(panes))


def horizon_of(app: StoredApp, name: str) -> Horizon:
    """The furthest in any state partition."""
    horizons = [state.horizon(app.stores[name].counter) for state in app.partitions]
    return Horizon(*map(max, zip(*horizons, strict=True)))


def decided(app: StoredApp, name: str, held: HeldWindows) -> HeldWindows:
    """With the windows that may have a final already: their own, or that of an overlap."""
    names = {str(each.id): each.name for each in app.manifest.counters}
    id, marker = str(app.manifest.stored(name).id), furthest(app).published
    assert marker is not None
    horizon, found = horizon_of(app, name), occupied(app.stores[name])
    if id in marker.first_filled:
        first = int(found.firsts.min(initial=marker.first_filled[id]))
        found += ranges_of([first], [horizon.first_open])
    for series in (each for each in marker.first_open if "/" in each):
        _, a, b, text = series.rsplit("/", 3)
        lag = int(text)
        # An overlap has a record where side a has cells, or without a lag, where either has.
        other = names.get(a) if id == b else names.get(b) if id == a and not lag else None
        if other:
            theirs = horizon_of(app, other)
            shown = occupied(app.stores[other]) + ranges_of(
                [BEFORE_ALL], [theirs.first_retained - 1]
            )
            shown = shown.within(BEFORE_ALL, theirs.first_open)
            found += ranges_of(shown.firsts - lag, shown.lasts - lag)
    first_kept = max(horizon.first_retained, horizon.first_kept, held.first)
    found = found.within(first_kept, min(horizon.first_open, held.last + 1)).joined()
    gaps = np.sort(np.argsort(found.lasts[:-1] - found.firsts[1:])[: _MOST_RANGES - 1])
    firsts = [*found.firsts[:1].tolist(), *found.firsts[gaps + 1].tolist()]
    lasts = [*found.lasts[gaps].tolist(), *found.lasts[-1:].tolist()]
    return replace(held, first_kept=first_kept, published=tuple(zip(firsts, lasts, strict=True)))


class _Reach(NamedTuple):
    """The cells of some panes are in the windows from `firsts`, and on time from the others."""

    firsts: Ints
    firsts_on_time: Ints


def _reach(store: CellStore, panes: Ints, held: HeldWindows | None) -> _Reach:
    if held is None:
        return _Reach(panes, panes)
    assert held.first_kept is not None
    lasts, firsts = store.counter.last_windows(panes), np.maximum(panes, held.first_kept)
    # A cell is late for its earlier windows only, so for all up to the last that is published.
    starts, ends = np.array([(BEFORE_ALL, BEFORE_ALL), *held.published]).T
    last_published = np.minimum(ends[np.searchsorted(starts, lasts, "right") - 1], lasts)
    return _Reach(firsts, np.maximum(firsts, last_published + 1))


def _summary(store: CellStore, cells: Ints) -> Words:
    """A column for each cell, which changes when it gains a hash or a kept event."""
    sums, done = np.zeros(cells.size, np.uint64), 0
    for events in store.events(cells) if store.counter.definition.keep_events else ():
        np.add.at(sums, done + events.owners, events.rows["id"] + events.rows["hash"])
        done += events.sizes.size
    sizes, limits = store.summarise(cells)
    return np.array([sizes.astype(np.uint64), limits, sums])


def additions(source: CellStore, own: CellStore, held: HeldWindows | None) -> Iterator[CellBatch]:
    """The cells of `source` as `own` should get them, but for those that would change nothing."""
    start, end = (held.first_kept or 0, held.last + 1) if held else (0, 1)
    known = CellStore(source.counter, source.hasher, source.budget)
    cells = np.sort(own.cells_in(start, end))
    placed, reach = own.placed(cells), _reach(own, own.panes_of(cells), held)
    covers = (placed.firsts <= reach.firsts) & (placed.firsts_on_time <= reach.firsts_on_time)
    for batch in own.export_cells(cells[covers]):
        known.merge(with_lateness(batch))
    for batch in source.export(start):
        is_new = (cells := known.names.find(batch.names)) < 0
        before = _summary(known, cells[~is_new])
        known.merge(batch.take(~is_new))
        is_new[~is_new] = (before != _summary(known, cells[~is_new])).any(axis=0)
        if is_new.any():
            batch = batch.take(is_new)
            reach = _reach(own, panes := places_of(batch.names)[0], held)
            codes = lateness_code(reach.firsts_on_time - panes, reach.firsts - panes)
            yield with_lateness(batch, codes)

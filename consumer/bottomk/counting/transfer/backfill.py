"""Adds cells to an app that may be running, so that no final figure ever changes.

1. *Hold.* A manifest names the windows. A worker checks the manifest between reading the state and
   publishing, so whatever it still publishes of them comes from records that were in the log.
2. *Decide.* The state is read after that. It shows which windows may have a final, and for those
   the cells come late. That goes into the manifest, since our own cells would hide it from a rerun.
3. *Write* the cells that add something.
4. *Release.* Workers then publish everything again.

A hold belongs to the cells, and not to the process. Any run with the same cells follows its
decision and can release it, after which a slower or killed run's writes add nothing.
"""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from bottomk.counting.cells.store import CellStore
from bottomk.counting.cells.table import CellBatch, places_of
from bottomk.counting.cells.window_ranges import WindowRanges
from bottomk.counting.plan.calendar import BEFORE_ALL
from bottomk.counting.stages.cell_limit import check_cells
from bottomk.counting.stages.effects import Write
from bottomk.counting.state.backup import furthest
from bottomk.counting.state.codec import Writer
from bottomk.counting.state.manifest import STATE_VERSION, Backfill, HeldWindows, Manifest
from bottomk.counting.state.partition_state import StoredApp
from bottomk.counting.transfer.placing import additions, decided, horizon_of, occupied, ranges_of
from bottomk.counting.transfer.steps import ReadApp, ReadManifest, Transfer, cell_records, propose
from bottomk.errors import ConfigError
from bottomk.sketch.hashing import Hasher
from bottomk.sketch.numbering import spread

InputEnds = dict[str, tuple[int, ...]]


class Change(NamedTuple):
    """What a backfill does to one counter. Windows are counted whatever their groups."""

    counter: str
    cells: int
    new_finals: int
    revised: int
    open: int
    # The windows that are past the retention, and the --retain that would have kept them all.
    too_old: WindowRanges
    retain_ms: int | None


class Outcome(NamedTuple):
    changes: list[Change]
    # The app's, before and after.
    old: Manifest
    new: Manifest


class Filling:
    """`sources` has cells for some of the counters in `manifest`, and none of them is late.

    `input_ends` says that they were counted from the input topics, up to there.
    """

    def __init__(
        self,
        manifest: Manifest,
        sources: Mapping[str, CellStore],
        hasher: Hasher,
        writer: Writer,
        complete_from_ms: int | None = None,
        input_ends: InputEnds | None = None,
        max_cells: int = 0,
    ) -> None:
        self._began_with, self._sources = manifest, sources
        self._hasher, self._writer, self._complete_from_ms = hasher, writer, complete_from_ms
        self._ids = {name: str(manifest.stored(name).id) for name in sources}
        self._input_ends, self._max_cells = input_ends or {}, max_cells
        self._digest = _digest(
            {self._ids[name]: input_ends or _sum_of(each, hasher) for name, each in sources.items()}
        )
        self._windows = {
            self._ids[name]: HeldWindows(int(found.firsts[0]), int(found.lasts[-1]))
            for name, store in sources.items()
            if store.counter.calendar and (found := occupied(store)).firsts.size
        }

    def look(self) -> Transfer[Outcome]:
        """What `run` would do now. It writes nothing."""
        app: StoredApp = yield ReadApp()
        hold = self._hold_in(app.manifest)
        check_fillable(app, self._ids.values())
        windows = self._decided(app, hold.windows if hold else self._windows)
        changes = [self._change(app, name, windows) for name in self._sources]
        for change in (each for each in changes if each.cells and self._max_cells):
            store, cause = app.stores[change.counter], "That is with this backfill's. "
            # Workers would stop, and the cells could not be taken out again.
            check_cells(store.counter, store.size + change.cells, self._max_cells, cause)
        return Outcome(changes, app.manifest, self._released(app.manifest))

    def run(self) -> Transfer[Outcome]:
        outcome = yield from self.look()
        old = manifest = outcome.old
        if outcome.new == old and not any(each.cells for each in outcome.changes):
            return outcome
        while True:
            while not (hold := self._hold_in(manifest)):
                generation = manifest.generation + 1
                hold = Backfill(self._digest, generation, self._windows, self._input_ends)
                manifest = yield from propose(self._writer, manifest, _holding(manifest, hold))
            app: StoredApp = yield ReadApp()
            manifest, windows = app.manifest, self._decided(app, hold.windows)
            # What was read says nothing about a hold that has ended, even if it has begun again.
            while (found := self._hold_in(manifest)) == hold and hold.windows != windows:
                settled = _holding(manifest, replace(hold, windows=windows))
                manifest = yield from propose(self._writer, manifest, settled)
            if found == replace(hold, windows=windows):
                break
        changes = [self._change(app, name, windows) for name in self._sources]
        for name in self._sources:
            batches = self._additions(app, name, windows)
            yield Write(cell_records(manifest, self._hasher, self._writer, name, batches))
        manifest = (yield ReadManifest()) or manifest
        while (released := self._released(manifest)) != manifest:
            released = replace(released, loads=manifest.loads + 1)
            manifest = yield from propose(self._writer, manifest, released)
        return Outcome(changes, old, manifest)

    def _hold_in(self, manifest: Manifest) -> Backfill | None:
        ids = {str(each.id) for each in manifest.counters}
        if manifest.instance != self._began_with.instance or not ids.issuperset(self._ids.values()):
            raise ConfigError("the app's counters were changed during the backfill; run it again")
        return next((each for each in manifest.backfills if each.digest == self._digest), None)

    def _decided(self, app: StoredApp, windows: dict[str, HeldWindows]) -> dict[str, HeldWindows]:
        return {
            id: held if held.first_kept is not None else decided(app, name, held)
            for name, id in self._ids.items()
            if (held := windows.get(id))
        }

    def _additions(
        self, app: StoredApp, name: str, windows: dict[str, HeldWindows]
    ) -> Iterator[CellBatch]:
        return additions(self._sources[name], app.stores[name], windows.get(self._ids[name]))

    def _released(self, manifest: Manifest) -> Manifest:
        hold, from_ms = self._hold_in(manifest), self._complete_from_ms
        manifest = replace(manifest, backfills=tuple(b for b in manifest.backfills if b != hold))
        if from_ms is None:
            return manifest
        counters = tuple(
            replace(each, since_ms=min(each.since_ms, from_ms))
            if each.since_ms is not None and each.name in self._sources
            else each
            for each in manifest.counters
        )
        if manifest.started_ms is not None and len(self._sources) == len(counters):
            manifest = replace(manifest, started_ms=min(manifest.started_ms, from_ms))
        return replace(manifest, counters=counters)

    def _change(self, app: StoredApp, name: str, windows: dict[str, HeldWindows]) -> Change:
        counter, held = app.stores[name].counter, windows.get(self._ids[name])
        cells, touched, late = 0, ranges_of([], []), ranges_of([], [])
        for batch in self._additions(app, name, windows):
            panes, missed, expired = places_of(batch.names)
            cells += panes.size
            touched = (touched + ranges_of(panes + expired, counter.last_windows(panes))).joined()
            late = (late + ranges_of(panes + expired, panes + missed - 1)).joined()
        if held is None or held.first_kept is None:
            return Change(name, cells, 0, 0, 0, ranges_of([], []), None)
        assert counter.calendar is not None
        assert counter.clock is not None
        too_old = occupied(self._sources[name]).within(BEFORE_ALL, held.first_kept)
        leading_ms = app.partitions[0].progress.leading_ms(counter.clock.name)
        closed_ms = counter.calendar.start_of(held.first + 1) + (counter.definition.grace_ms or 0)
        on_time, first_open = touched.without(late), horizon_of(app, name).first_open
        return Change(
            name,
            cells,
            size_of(on_time.within(BEFORE_ALL, first_open)),
            size_of(late),
            size_of(on_time.within(first_open)),
            too_old,
            None if leading_ms is None else max(leading_ms - closed_ms, 0),
        )


def abandon(writer: Writer) -> Transfer[int]:
    """Release all holds, and return their number. What they had written stays."""
    manifest: Manifest = yield ReadManifest()
    given_up = {each.generation for each in manifest.backfills}
    while any(each.generation in given_up for each in manifest.backfills):
        others = tuple(each for each in manifest.backfills if each.generation not in given_up)
        released = replace(manifest, backfills=others, loads=manifest.loads + 1)
        manifest = yield from propose(writer, manifest, released)
    return len(given_up)


def check_fillable(app: StoredApp, ids: Iterable[str]) -> None:
    """Only the workers' markers tell the overlaps, --fill-empty and the retention."""
    marker = furthest(app).published
    assert marker is not None
    is_told = marker.settings and marker.first_open.keys() >= set(ids)
    if app.manifest.version < STATE_VERSION or not is_told:
        raise ConfigError(
            "no worker of this release has published from all of these counters yet. Start one, "
            "or run one with --until-end, and then backfill."
        )


def size_of(ranges: WindowRanges) -> int:
    return int((ranges.lasts - ranges.firsts + 1).sum())


def _holding(manifest: Manifest, hold: Backfill) -> Manifest:
    others = (each for each in manifest.backfills if each.digest != hold.digest)
    return replace(manifest, backfills=(*others, hold))


def unfinished_ends(manifest: Manifest, names: Iterable[str]) -> InputEnds | None:
    """Those of a backfill of these counters from the input topics that has not ended."""
    ids = [str(manifest.stored(name).id) for name in names]
    for each in manifest.backfills:
        if each.digest == _digest(dict.fromkeys(ids, each.input_ends)):
            return each.input_ends
    return None


def _digest(by_counter: Mapping[str, object]) -> str:
    return hashlib.sha256(msgspec.json.encode(by_counter, order="sorted")).hexdigest()[:32]


def _sum_of(store: CellStore, hasher: Hasher) -> int:
    """A checksum that ignores the order of cells and hashes, which follows that of the input.

    It leaves out kept events, which change no figure and depend on the files' names.
    """
    total = 0
    for names, sizes, limits, hashes, _ in store.export():
        weights = spread(names, hasher) * np.uint64(2) + np.uint64(1)
        total += int((np.repeat(weights, sizes) * hashes).sum()) + int((weights * limits).sum())
    return total % 2**64

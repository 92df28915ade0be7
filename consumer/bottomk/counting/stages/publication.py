"""What the owner of a state partition has published, and what it publishes next.

It works in two kinds of round, each a series of pieces, and can stop between any two pieces. A
*closing* round has the finals and the revisions, and comes first. An *early* round has the open
windows that have changed. A marker in the state partition says how far both have come, so the
next owner goes on from there.

The windows of an unfinished backfill get no finals. When it ends, everything is published again.
"""

import zlib
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from functools import partial
from typing import NamedTuple

import numpy as np

from bottomk.counting.cells.store import CellStore
from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.plan.counters import Comparison, Counter, Plan
from bottomk.counting.plan.horizon import Horizon
from bottomk.counting.results.batches import Batch
from bottomk.counting.results.records import Output, footer, marked_partial
from bottomk.counting.results.series import Piece, counter_pieces, overlap_pieces
from bottomk.counting.results.windows import Due
from bottomk.counting.state.codec import PublishMarker
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.partition_state import PartitionState
from bottomk.records.times.zones import EPOCH, MILLISECOND
from bottomk_kernels.core.jit import Ints

# The marker moves on after about so many finals.
ROUND_FINALS = 100_000


class _Series(NamedTuple):
    """A counter, or an overlap of `a` with `b` so many windows earlier."""

    id: str
    a: Counter
    b: Counter
    comparison: Comparison | None = None

    @property
    def lag(self) -> int:
        return self.comparison.lag if self.comparison else 0


class _Round:
    def __init__(self, pieces: Iterator[tuple[_Series, Piece]], offset: int) -> None:
        self._pieces, self._next = pieces, next(pieces, None)
        # It covers the state partition up to here.
        self.offset = offset

    @property
    def is_done(self) -> bool:
        return self._next is None

    def take(self, has_time: Callable[[], bool]) -> Iterator[tuple[_Series, Piece]]:
        """At least one piece, so that every call gets somewhere."""
        while self._next:
            yield self._next
            self._next = next(self._pieces, None)
            if not has_time():
                return


class Publication:
    """`output` names the output topic, and differs for one that was made anew."""

    def __init__(self, plan: Plan, manifest: Manifest, state: PartitionState, output: str) -> None:
        self._plan, self._manifest, self._state = plan, manifest, state
        self._output = f"{output}#{manifest.loads}" if manifest.loads else output
        id_of = manifest.id_of
        self._series = [_Series(id_of(each), each, each) for each in plan.counters] + [
            _Series(f"{each.name}/{id_of(each.a)}/{id_of(each.b)}/{each.lag}", each.a, each.b, each)
            for each in plan.comparisons
        ]
        shown = [(c.delta, c.fills_empty, c.emits_sketch, c.only_next) for c in plan.counters]
        self._options = zlib.crc32(repr((shown, [each.id for each in self._series])).encode())
        self._settings = ""
        # By series, the first window that has yet to be published as final.
        self.first_open: dict[str, int] = {}
        # Up to these offsets, all changes and all revisions have been published.
        self._changed_to = self._revised_to = 0
        # Up to this one, the finals have been too.
        self.published_to = 0
        self._closing: _Round | None = None
        self._early: _Round | None = None
        # Where the closing round leads, by counter, and whether more windows have closed.
        self._closing_to: dict[str, Horizon] = {}
        self._has_more_finals = False
        self._first_retained: dict[str, int] = {}
        # By series with --early-results next: the offset at which its next window was first sent.
        self._next_sent_at: dict[str, int] = {}
        # Set for a marker that is not ours: that owner's records may be the last in the output.
        self.must_review = True
        self.owes_marker = False

    @property
    def has_finals_left(self) -> bool:
        return self._closing is not None or self._has_more_finals

    @property
    def has_early_left(self) -> bool:
        return self._early is not None

    def _review(self) -> None:
        """Go back to the least that any marker in force says."""
        markers = [*self._state.bookmark.markers.values()]
        markers += [self.marker()] if self._settings else []
        self._settings = f"{self._options:x}{'!' * self._state.incomplete}"
        # Release 2 did not name the output.
        is_new = not markers or any(each.output not in ("", self._output) for each in markers)
        for series in self._series:
            starts = (
                (each.first_open | each.redo_from).get(series.id, BEFORE_ALL) for each in markers
            )
            self.first_open[series.id] = BEFORE_ALL if is_new else min(starts)
        offsets = (each.changed_to * (each.settings == self._settings) for each in markers)
        self._changed_to = self._revised_to = 0 if is_new else min(offsets)
        self._closing = self._early = None
        self._next_sent_at = {}
        self.must_review, self.owes_marker = False, True

    def finals(self, now_ms: int, has_time: Callable[[], bool]) -> Iterator[Batch]:
        """The partition must have been read to its end.

        It never goes past the end of a round, so it gives no window two different records.
        """
        state = self._state
        if self.must_review or state.incomplete != self._settings.endswith("!"):
            self._review()
        if self._closing is None:
            self._begin_closing()
        assert self._closing is not None
        ends = self._ends({name: each.first_open for name, each in self._closing_to.items()})
        for series, piece in self._closing.take(has_time):
            yield from self._send(series, piece, BEFORE_ALL, ends[series.id], now_ms)
        if self._closing.is_done:
            self.owes_marker |= ends != self.first_open
            self.first_open, self._revised_to, self._closing = ends, self._closing.offset, None
            self._retain()

    def _ends(self, first_open: Mapping[str, int]) -> dict[str, int]:
        """From each counter's first open window to that of each series."""
        return {
            each.id: max(
                min(first_open[each.a.name], first_open[each.b.name] + each.lag),
                self.first_open[each.id],
            )
            for each in self._series
        }

    def _begin_closing(self) -> None:
        state, offset, late = self._state, self._state.next_offset, {}
        state.expire()
        self._has_more_finals = False
        for name, store in state.stores.items():
            if self._early is None:
                store.renumber()
            horizon = state.horizon(store.counter)
            start = self.first_open[self._manifest.id_of(store.counter)]
            end = _end_of_round(store, start, horizon.first_open)
            self._closing_to[name] = horizon._replace(first_open=end)
            self._has_more_finals |= end < horizon.first_open
            store.trim(changed := store.changed_since(self._revised_to))
            late[name] = changed[store.placed(changed).firsts_on_time > store.panes_of(changed)]
        ends = self._ends({name: each.first_open for name, each in self._closing_to.items()})

        def due(series: _Series, counter: Counter) -> Due:
            start, end = self.first_open[series.id], ends[series.id]
            if series.a.only_next and start < end and not self._has_more_finals:
                # A window that has just become the next has no early result yet.
                end, self._next_sent_at[series.id] = end + 1, offset
            return Due(late[counter.name], start, end, end=end)

        self._closing = _Round(self._pieces(due, ends), offset)

    def early(self, now_ms: int, has_time: Callable[[], bool], may_begin: bool) -> Iterator[Batch]:
        """To be called after `finals`."""
        if self.has_finals_left or not (self._early or may_begin):
            return
        if self._early is None:
            stores = self._state.stores

            def due(series: _Series, counter: Counter) -> Due:
                start = self.first_open[series.id]
                end = start + 1 if series.a.only_next else AFTER_ALL
                since = max(self._changed_to, self._next_sent_at.get(series.id, 0))
                changed = stores[counter.name].changed_since(since)
                self.owes_marker |= bool(changed.size)
                return Due(changed, start, start, start, end)

            self._early = _Round(self._pieces(due, self.first_open), self._revised_to)
        for series, piece in self._early.take(has_time):
            first_open = self.first_open[series.id]
            yield from self._send(series, piece, first_open, first_open, now_ms)
        if self._early.is_done:
            self.owes_marker |= bool(self._next_sent_at)
            self._next_sent_at = {
                id: at for id, at in self._next_sent_at.items() if at > self._early.offset
            }
            self._changed_to = self.published_to = self._early.offset
            self._early = None

    def newest(self, groups: int, now_ms: int) -> Iterator[Output]:
        """For so many groups of each counter, its newest final result and its early ones."""
        for series in self._series:
            if series.a.published and not series.comparison:
                store, first_open = self._state.stores[series.a.name], self.first_open[series.id]
                start = max(first_open - 1, store.first_window)
                panes = store.pane_sizes(start)[0]
                end = (
                    max([start, *panes[:1].tolist()]) + 2 + series.a.span * (not series.a.only_next)
                )
                cells = store.cells_in(start, end)
                owners = store.placed(cells).groups
                cells = cells[np.isin(owners, np.unique(owners)[:groups])]
                for piece in counter_pieces(store, Due(cells, start, start, start, end), start):
                    yield from piece(start, first_open, self._footer(series, now_ms))

    def _pieces(
        self, due_of: Callable[[_Series, Counter], Due], fill_to: Mapping[str, int]
    ) -> Iterator[tuple[_Series, Piece]]:
        for series in self._series:
            a, b = (self._state.stores[each.name] for each in (series.a, series.b))
            oldest = max(a.first_window, b.first_window + series.lag)
            sides = [series.a, series.b] if series.comparison else [series.a]
            dues = [
                due._replace(
                    start=max(due.start, oldest), first_retained=max(due.first_retained, oldest)
                )
                for due in map(partial(due_of, series), sides)
            ]
            if not any(due.changed.size or due.start < due.first_open for due in dues):
                continue
            if series.comparison:
                yield from (
                    (series, each) for each in overlap_pieces(series.comparison, a, b, *dues)
                )
            elif series.a.published:
                end = min(fill_to[series.id], dues[0].first_open)
                yield from ((series, each) for each in counter_pieces(a, dues[0], end))

    def _send(
        self, series: _Series, piece: Piece, start: int, first_open: int, now_ms: int
    ) -> Iterator[Batch]:
        self.owes_marker, held = True, self._held(series)
        for batch in piece(start, first_open, self._footer(series, now_ms)).batches:
            for first, last in held:
                batch = _without_finals(batch, series.a, first, last)
            yield batch._replace(forms=list(marked_partial(batch.forms, self._manifest.started_ms)))

    def _held(self, series: _Series) -> list[tuple[int, int]]:
        return [
            (held.first + lag, held.last + lag)
            for backfill in self._manifest.backfills
            for counter, lag in {(series.a, 0), (series.b, series.lag)}
            if (held := backfill.windows.get(self._manifest.id_of(counter)))
        ]

    def _footer(self, series: _Series, now_ms: int) -> Output:
        added_ms = (self._manifest.stored(each.name).since_ms for each in (series.a, series.b))
        return footer(now_ms, max(filter(None, added_ms), default=None), self._state.incomplete)

    def _retain(self) -> None:
        """Give up the windows that can no longer change, now that their last state is out."""
        out_to = {
            each.id: min([self.first_open[each.id], *(first for first, _ in self._held(each))])
            for each in self._series
        }
        open_from = {each.a.name: out_to[each.id] for each in reversed(self._series)}
        first_kept = {name: each.first_kept for name, each in self._closing_to.items()}
        kept_from = dict(first_kept)
        # An overlap needs both its sides for as long as either can change.
        for each in self._series[len(self._plan.counters) :]:
            a, b = each.a.name, each.b.name
            both_kept = min(first_kept[a], first_kept[b] + each.lag)
            for both, needed in (out_to[each.id], open_from), (both_kept, kept_from):
                needed[a], needed[b] = min(needed[a], both), min(needed[b], both - each.lag)
        for counter in self._plan.counters:
            name, id = counter.name, self._manifest.id_of(counter)
            window = min(
                counter.lifetime.open_from(open_from[name]).first_retained, kept_from[name]
            )
            window = max(window, self._closing_to[name].first_retained)
            self.owes_marker |= window != self._first_retained.get(id)
            self._first_retained[id] = window

    def marker(self) -> PublishMarker:
        read = self._state.bookmark
        closed = {id: max(at, read.first_open.get(id, at)) for id, at in self.first_open.items()}
        expired = read.first_retained | {
            id: max(at, read.first_retained.get(id, at)) for id, at in self._first_retained.items()
        }
        redo_from = {id: at for id, at in self.first_open.items() if at < closed[id]}
        filled = read.first_filled.copy()
        for counter in (each for each in self._plan.counters if each.fills_empty):
            id, panes = self._manifest.id_of(counter), self._state.stores[counter.name].pane_sizes()
            filled[id] = min([filled.get(id, AFTER_ALL), *panes[0][:1].tolist()])
        return PublishMarker(
            read.next_offset,
            closed,
            expired,
            redo_from,
            self._changed_to,
            self._output,
            self._settings,
            filled,
        )


def _without_finals(batch: Batch, counter: Counter, first: int, last: int) -> Batch:
    assert counter.calendar is not None
    ends_ms = counter.calendar.starts_of(np.array([first, last]) + 1).tolist()
    least, most = (EPOCH + each * MILLISECOND for each in ends_ms)
    return batch.without(
        lambda form: (
            form["final"] and least <= datetime.fromisoformat(form["window"]["end"]) <= most
        )
    )


def _end_of_round(store: CellStore, start: int, first_open: int) -> int:
    """The window before which about ROUND_FINALS records lie, or else the first that is open."""
    panes, sizes = store.pane_sizes(start, first_open)
    too_many: Ints = panes[np.cumsum(sizes) * store.counter.span > ROUND_FINALS]
    if not too_many.size:
        return first_open
    # A window has at most one record for each group.
    windows = max(ROUND_FINALS // store.groups.size, 1)
    return min(max(int(too_many[0]), max(start, int(panes[0])) + windows), first_open)

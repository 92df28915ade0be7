"""The sampled keys of some cells and their kept events, for `funnel` and `frequency`."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bottomk.counting.plan.counters import Counter
from bottomk.counting.query.asking import Asking
from bottomk.counting.query.cells import Cells, Sampled, Work
from bottomk.counting.query.selection import Selection
from bottomk.errors import ConfigError
from bottomk.sketch.pairs import measured, up_to
from bottomk.sketch.shape import NO_LIMIT, Sample
from bottomk.sketch.subsets import Population
from bottomk_kernels.core.jit import Flags, Ints, Words
from bottomk_kernels.sketching.chains import NO_TIME

# So many events are held and sorted at a time, in about 200 MB.
MAX_EVENTS = 1 << 21
# Exact cells with no more hashes than this are read whole even without --precise.
_EXACT_HASHES = 1 << 22
# A hash's events take about as long to go through as so many hashes do to unite.
EVENTS_COST = 16


class Keys(NamedTuple):
    """The union of some cells, whose sampled keys an answer is about."""

    union: Sampled
    is_precise: bool

    def sample(self, with_late: bool) -> Sample:
        return self.union.latest if with_late else self.union.on_time

    def population(self, counter: Counter, with_late: bool, bound: int = NO_LIMIT) -> Population:
        sample = self.sample(with_late)
        size = measured(counter.shape, counter.delta, sample, self.is_precise).size
        return Population(size, up_to(sample.hashes, bound).size, counter.delta)


def keys_of(cells: Cells, rows: Ints, precise: bool) -> Keys:
    union = next(cells.unions([rows], precise, Work()))
    is_cut = not precise and union.latest.limit != NO_LIMIT
    if is_cut and cells.hashes_in(rows) <= _EXACT_HASHES and union.best_limit() == NO_LIMIT:
        return keys_of(cells, rows, True)
    return Keys(union, precise)


def events_kept(selection: Selection, purpose: str) -> int:
    counter = selection.state.counter
    if not counter.definition.keep_events:
        raise ConfigError(
            f"the counter {counter.name!r} keeps no events; {purpose} needs one that was counted "
            "with a --window and --keep-events, such as --keep-events 8"
        )
    return counter.definition.keep_events


class Wanted(NamedTuple):
    """The events of some cells, of the keys up to a bound. `role` is the reader's own label."""

    selection: Selection
    rows: Ints
    bound: int
    role: int = 0


class EventTable(NamedTuple):
    """Events by hash, time and id. One that is in several cells has a row for each."""

    hashes: Words
    times: Ints
    ids: Words
    roles: Ints
    # Where events of its cell may be missing after a row, the time of the next that was kept.
    gap_ends: Ints

    def take(self, rows: Ints | Flags) -> "EventTable":
        return EventTable._make(column[rows] for column in self)

    def key_bounds(self) -> Ints:
        return np.append(np.flatnonzero(changes(self.hashes)), self.hashes.size)


def changes(*columns: Ints | Words) -> Flags:
    """Whether each row differs from the one before it."""
    flags = np.zeros(columns[0].size, np.bool_)
    flags[:1] = True
    for column in columns:
        flags[1:] |= column[1:] != column[:-1]
    return flags


def event_tables(wanted: Sequence[Wanted], with_late: bool, asking: Asking) -> Iterator[EventTable]:
    """Each table has all the events of a range of hashes. The cells are read anew for each."""
    low, last = 0, max(each.bound for each in wanted)
    while low <= last:
        held: list[EventTable] = []
        high, count, most = last, 0, MAX_EVENTS
        for own in wanted:
            for part in _read(own, min(own.bound, high), with_late):
                asking.work.add()
                held.append(part := _between(part, low, high))
                if (count := count + part.hashes.size) > most:
                    hashes = np.concatenate([each.hashes for each in held])
                    high = int(np.partition(hashes, count // 2)[count // 2])
                    held = [_between(each, low, high) for each in held]
                    count = sum(each.hashes.size for each in held)
                    # One key's events cannot be split.
                    most = max(most, count + count // 2)
        if count:
            table = EventTable._make(map(np.concatenate, zip(*held, strict=True)))
            del held
            yield table.take(_order(table))
        low = high + 1


def check_all_found(found: int, population: Population) -> None:
    if found != population.sampled:
        raise ConfigError(
            f"events were kept for {found:,} of {population.sampled:,} sampled keys; count all "
            "of these cells with the same --keep-events"
        )


def _between(table: EventTable, low: int, high: int) -> EventTable:
    inside = (table.hashes >= np.uint64(low)) & (table.hashes <= np.uint64(high))
    return table if inside.all() else table.take(inside)


def _read(wanted: Wanted, bound: int, with_late: bool) -> Iterator[EventTable]:
    cells, kept = wanted.selection.cells, events_kept(wanted.selection, "this question")
    for batch in cells.events(wanted.rows if with_late else cells.on_time(wanted.rows), bound):
        hashes, times = batch.rows["hash"], batch.rows["time_ms"]
        is_first = changes(hashes)
        is_first[np.cumsum(batch.sizes)[np.cumsum(batch.sizes) < hashes.size]] = True
        bounds = np.append(np.flatnonzero(is_first), hashes.size)
        lasts = bounds[1:][np.diff(bounds) > kept] - 1
        gap_ends = np.full(hashes.size, NO_TIME, np.int64)
        gap_ends[lasts - 1] = times[lasts]
        roles = np.full(hashes.size, wanted.role, np.int64)
        yield EventTable(hashes, times, batch.rows["id"], roles, gap_ends)


def _order(table: EventTable) -> Ints:
    """That of a lexical sort by hash, time and id, which would take several times as long."""
    order = np.argsort(table.hashes, kind="stable")
    keys, times = np.cumsum(changes(table.hashes[order])), table.times[order]
    times -= times.min()
    if (span := int(times.max()) + 1) * (int(keys[-1]) + 1) >> 63:
        times, span = np.unique(times, return_inverse=True)[1], times.size
    places = keys * span + times
    by_time = np.argsort(places, kind="stable")
    order, places = order[by_time], places[by_time]
    is_new = changes(places)
    tied = np.flatnonzero(~(is_new & np.append(is_new[1:], True)))
    order[tied] = order[tied][np.lexsort((table.ids[order[tied]], places[tied]))]
    return order

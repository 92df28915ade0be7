"""The answer to `funnel`: how many keys went through some steps, in order and in time."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.plan.counters import MAX_KEPT_EVENTS
from bottomk.counting.plan.durations import parse_duration
from bottomk.counting.query.asking import Answer, Asking
from bottomk.counting.query.cells import split_by
from bottomk.counting.query.questions import Funnel
from bottomk.counting.query.sampled_events import (
    EVENTS_COST,
    Keys,
    Wanted,
    check_all_found,
    event_tables,
    events_kept,
    keys_of,
)
from bottomk.counting.query.selection import Selection, select, shared_footer
from bottomk.counting.query.series import Step, Steps, check_answers, naming
from bottomk.counting.query.set_sizes import advice_field, advice_on_subset
from bottomk.counting.query.terms import terms_of_steps
from bottomk.counting.results.records import VERSION, Output, estimate_fields, with_revision
from bottomk.errors import ConfigError
from bottomk.records.times.zones import LATEST_MS
from bottomk.sketch.subsets import Hits, Population
from bottomk_kernels.core.jit import Ints
from bottomk_kernels.sketching.chains import MAX_STEPS, NEVER, quickest_chains

_NO_TIME_LIMIT = NEVER - 1
# How many events were left out is not kept, so the advice is a plain multiple.
_MORE_EVENTS = 4


class _Reached(NamedTuple):
    """One step of one funnel."""

    fields: Output
    # The sampled keys that may or may not have reached it.
    undecided: int = 0
    suggested_ks: Sequence[int | None] = ()


def answer_funnel(question: Funnel, asking: Asking) -> Answer:
    if not 2 <= len(question.steps) <= MAX_STEPS:
        raise ConfigError(
            f"a funnel takes 2 to {MAX_STEPS} steps, as in --step view:type=view --step "
            "buy:type=buy"
        )
    within_ms = _NO_TIME_LIMIT
    if question.within is not None:
        within_ms = min(parse_duration(question.within), within_ms)
    terms = terms_of_steps(question)
    first_name, *later_names = terms
    series = Steps(question, {first_name: terms[first_name]}, asking, "step")
    wholes = [first := series.whole[first_name]]
    for name in later_names:
        with naming("step", name):
            state = asking.state_of(terms[name].counter)
            wholes.append(select(state, terms[name].groups, None, None, asking.now_ms))
        asking.work.add(wholes[-1].rows.size)
    kept = min(events_kept(each, "a funnel") for each in wholes)
    asking.check_comparable(wholes)
    values, parts = series.split()
    check_answers(count := len(values) * len(series.steps) * len(terms))
    asking.work.add(EVENTS_COST * sum(map(first.cells.hashes_in, parts[first_name])), count, count)
    reaches: list[list[Selection]] = [[] for _ in series.steps]
    for name, whole in zip(later_names, wholes[1:], strict=True):
        with naming("step", name):
            own = [_reach(step.sets[first_name], whole, within_ms) for step in series.steps]
        for reach, each in zip(reaches, own, strict=True):
            reach.append(each)
            asking.work.add(EVENTS_COST * whole.cells.hashes_in(each.rows))
        if own:
            spanned = whole.between(min(e.start for e in own), max(e.end for e in own))
            asking.check(spanned, f" for the step {name!r}")
    counter = first.state.counter
    suggested = min(_MORE_EVENTS * kept, MAX_KEPT_EVENTS) if kept < MAX_KEPT_EVENTS else None

    def records_of(step: Step, later: list[Selection], starts: list[Ints]) -> Iterator[Output]:
        keys = [keys_of(first.cells, rows, question.precise) for rows in starts]
        chains = _Chains(first, starts, keys, later, within_ms, asking)
        on_time = chains.funnels(with_late=False)
        is_later_revised = any(each.cells.has_late(each.rows) for each in later)
        is_revised = [is_later_revised or bool(each.union.revised) for each in keys]
        latest = chains.funnels(with_late=True) if any(is_revised) else on_time
        selections = [step.sets[first_name], *later]
        last_fields = step.last_fields | {"final": all(each.is_final for each in selections)}
        last_fields |= shared_footer(selections, asking.now_ms)
        for at, own in enumerate(values):
            # --precise lifts only the limit of the first step's union.
            if keys[at].union.latest.limit < chains.later_limit(with_late=True):
                asking.note_inexact([keys[at].union], chains.later_limit(with_late=True))
            for number, (name, reached) in enumerate(zip(terms, latest[at], strict=True)):
                revised = reached.fields if is_revised[at] else None
                record = {
                    "v": VERSION,
                    "type": "funnel",
                    "counter": counter.name,
                    "group": dict(zip(question.by, own, strict=True)),
                    "window": step.window,
                    "number": number + 1,
                    "step": name,
                    **with_revision(on_time[at][number].fields, revised, 1 - counter.delta),
                    **advice_field(list(reached.suggested_ks)),
                }
                if reached.undecided:
                    record["suggested_keep_events"] = suggested
                    asking.warn(_advice_on_events(suggested))
                yield record | last_fields

    records = (
        record
        for at, (step, later) in enumerate(zip(series.steps, reaches, strict=True))
        if values
        for record in records_of(step, later, parts[first_name][at :: len(series.steps)])
    )
    return Answer(records, [series.layout("funnel")])


def _advice_on_events(suggested: int | None) -> str:
    more = f"--keep-events {suggested}, or " if suggested else ""
    return (
        "some keys had more events in a cell than were kept, and the rest could change how far "
        f"they got, so the intervals take in both outcomes; count again with {more}a shorter "
        "--window"
    )


def _reach(first: Selection, whole: Selection, within_ms: int) -> Selection:
    """The cells of a later step that a chain from the first step's cells can get to."""
    ours, theirs = first.state.counter.calendar, whole.state.counter.calendar
    assert ours
    assert theirs
    start, end = first.start, AFTER_ALL
    if start == BEFORE_ALL and first.rows.size:
        start = int(first.cells.panes[first.rows[0]])
    if start > BEFORE_ALL:
        start = theirs.pane_of(ours.start_of(start))
    if first.end < AFTER_ALL and (last_ms := ours.start_of(first.end) - 1 + within_ms) < LATEST_MS:
        end = theirs.pane_of(last_ms) + 1
    reach = whole.between(start, end)
    reach.check_retained()
    return reach


class _Chains(NamedTuple):
    """Funnels that differ only in their first step, so that the later ones are read once."""

    first: Selection
    starts: Sequence[Ints]
    keys: Sequence[Keys]
    later: Sequence[Selection]
    within_ms: int
    asking: Asking

    def later_limit(self, with_late: bool) -> int:
        """Under it, every later cell has the events of every key."""
        return min(
            each.cells.lowest_limit(each.rows if with_late else each.cells.on_time(each.rows))
            for each in self.later
        )

    def funnels(self, with_late: bool) -> list[list[_Reached]]:
        limit, steps = self.later_limit(with_late), len(self.later) + 1
        bounds = [min(each.sample(with_late).limit, limit) for each in self.keys]
        wanted = [
            Wanted(self.first, rows, bound, at)
            for at, (rows, bound) in enumerate(zip(self.starts, bounds, strict=True))
        ]
        wanted += (Wanted(s, s.rows, max(bounds), -at) for at, s in enumerate(self.later, 1))
        sampled = np.zeros(len(bounds), np.int64)
        # Only of the keys that may have got past the first step.
        moved = [[np.zeros((0, 2, steps), np.int64)] for _ in bounds]
        for table in event_tables(wanted, with_late, self.asking):
            owners, taken = quickest_chains(table.key_bounds(), *table[1:], steps, self.within_ms)
            sampled += np.bincount(owners, minlength=sampled.size)
            rows = np.flatnonzero(taken[:, 1, 1] < NEVER)
            for owner, own in split_by(rows, owners[rows]).items():
                moved[owner].append(taken[own])
        funnels, counter = [], self.first.state.counter
        for keys, bound, found, parts in zip(self.keys, bounds, sampled, moved, strict=True):
            population = keys.population(counter, with_late, bound)
            check_all_found(int(found), population)
            funnels.append(list(self._steps(population, bound, np.concatenate(parts))))
        return funnels

    def _steps(self, population: Population, bound: int, taken: Ints) -> Iterator[_Reached]:
        shape, whole = self.first.state.counter.shape, estimate_fields(population.own_share)
        fields = {"from_first": whole, "from_previous": None, "median_ms": None}
        yield _Reached(estimate_fields(population.size) | fields)
        before = Hits(population.sampled, population.sampled)
        for step in range(1, taken.shape[2]):
            known, least = taken[taken[:, 1, step] < NEVER, :, step].T
            hits = Hits(int(np.count_nonzero(known < NEVER)), known.size)
            share = population.share(hits)
            fields = {
                "from_first": estimate_fields(share),
                "from_previous": estimate_fields(
                    population.share_among(hits, before) if step > 1 else share
                ),
                "median_ms": None,
            }
            if median := population.median(known, least, self.within_ms):
                unbounded = {"upper": None} if median.upper == _NO_TIME_LIMIT else {}
                fields["median_ms"] = estimate_fields(median) | unbounded
            yield _Reached(
                estimate_fields(population.size_of(hits)) | fields,
                hits.possible - hits.sure,
                advice_on_subset(population, hits.sure, shape, bound),
            )
            before = hits

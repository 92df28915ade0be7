"""Retention: of the keys first seen in each window, the share that is seen in later ones."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.query.counter_state import CounterState
from bottomk.counting.query.selection import Selection, shared_footer, split_by
from bottomk.counting.query.set_sizes import ADVISED_ERROR, USEFUL_ERROR
from bottomk.counting.results.records import (
    VERSION,
    Output,
    estimate_fields,
    iso_time,
    window_fields,
)
from bottomk.errors import ConfigError
from bottomk.sketch.intervals import Estimate
from bottomk.sketch.sets import SetExpression
from bottomk_kernels.core.jit import Ints

MAX_SHARES = 100_000
# A share's interval is useful while it reaches no further than this on either side.
_USEFUL_SHARE_ERROR, _ADVISED_SHARE_ERROR = 0.05, 0.025


class _Cohort(NamedTuple):
    size: Estimate
    shares: list[Estimate]
    # For each interval that is too wide, the k that would narrow it.
    suggested_ks: list[int | None]


def cohort_records(
    selection: Selection, by: Sequence[str], periods: int | None, now_ms: int
) -> Iterator[Output]:
    state, store, counter = selection.state, selection.state.store, selection.state.counter
    if counter.calendar is None or counter.definition.hop or counter.definition.cumulate:
        kind = "has no windows" if counter.calendar is None else "has windows that overlap"
        raise ConfigError(
            f"the counter {counter.name!r} {kind}; retention needs a --window with no --hop or "
            "--cumulate"
        )
    if not selection.cells.size:
        return
    kept = store.panes_of(store.cells_in(state.first_retained))
    first = selection.start if selection.start > BEFORE_ALL else int(kept.min())
    # Stored cells say nothing about the windows after the last that has events.
    end = min(selection.end, int(kept.max()) + 1)
    by = list(dict.fromkeys(by))
    triangles = {
        values: split_by(cells, store.panes_of(cells))
        for values, cells in selection.cells_by(by).items()
    }
    later = {
        window: range(window + 1, min(end, window + 1 + (periods or end - window)))
        for cells in triangles.values()
        for window in cells
    }
    shares = sum(len(later[window]) for cells in triangles.values() for window in cells)
    if shares > MAX_SHARES:
        raise ConfigError(
            f"the answer would have {shares:,} shares, and the limit is {MAX_SHARES:,}; narrow it "
            "with --periods, --from or --group"
        )
    bounds = window_fields(
        counter, np.array([each for window in later for each in (window, *later[window])])
    )
    last_fields = shared_footer([selection], now_ms)

    def figures(cohort: _Cohort, window: int) -> Output:
        returned = [
            {
                "after": then - window,
                "window": bounds[then],
                **estimate_fields(share),
                "final": is_final(then),
            }
            for then, share in zip(later[window], cohort.shares, strict=True)
        ]
        return {**estimate_fields(cohort.size), "returned": returned}

    def is_final(window: int) -> bool:
        return state.first_open == AFTER_ALL or window < state.first_open

    for values, every in triangles.items():
        on_time = {window: store.on_time(cells) for window, cells in every.items()}
        has_late_cells = any(on_time[window].size < every[window].size for window in every)
        revisions = _cohorts(state, every, later) if has_late_cells else None
        for window, cohort in zip(every, _cohorts(state, on_time, later), strict=True):
            record = {
                "v": VERSION,
                "type": "retention",
                "counter": counter.name,
                "group": dict(zip(by, values, strict=True)),
                "window": bounds[window],
                "first_since": iso_time(counter.calendar.start_of(first)),
                **figures(cohort, window),
                "confidence": cohort.size.confidence,
                "final": is_final(window),
            }
            if revisions and (revised := next(revisions)) != cohort:
                record["revised"], cohort = figures(revised, window), revised
            if cohort.suggested_ks:
                record["suggested_k"] = max(filter(None, cohort.suggested_ks), default=None)
            yield record | last_fields


def _cohorts(
    state: CounterState, cells: Mapping[int, Ints], later: Mapping[int, range]
) -> Iterator[_Cohort]:
    sets = {window: state.set_of(each) for window, each in cells.items()}
    nobody = state.set_of(np.zeros(0, np.int64))
    # A union of two sketches would be cut to k. That of an expression keeps every hash it can.
    seen: SetExpression = nobody & nobody
    for window, present in sets.items():
        cohort, others = present - seen, [sets.get(then, nobody) for then in later[window]]
        size, shares = cohort.estimate(), [cohort.share_in(other) for other in others]
        suggested_ks = [
            cohort.k_for_share(other, _ADVISED_SHARE_ERROR)
            for other, share in zip(others, shares, strict=True)
            if share.upper - share.lower > 2 * _USEFUL_SHARE_ERROR
        ]
        if size.upper - size.lower > 2 * USEFUL_ERROR * size.value:
            suggested_ks.append(cohort.k_for(ADVISED_ERROR))
        yield _Cohort(size, shares, suggested_ks)
        seen |= present
        # Its result is kept, so the next cohort does not work through all earlier windows again.
        seen.estimate()

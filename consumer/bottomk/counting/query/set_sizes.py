"""Records for a set expression over selections of cells."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bottomk.counting.query.formula import Formula
from bottomk.counting.query.selection import Selection, shared_footer
from bottomk.counting.results.records import VERSION, Output, estimate_fields
from bottomk.sketch.sets import SetExpression
from bottomk_kernels.core.jit import Ints

# An interval that reaches further than this part of the estimate gets advice on k.
USEFUL_ERROR = 0.2
ADVISED_ERROR = 0.1


def set_records(
    formula: Formula, sets: Mapping[str, Selection], by: Sequence[str], now_ms: int
) -> Iterator[Output]:
    selections, by = list(sets.values()), list(dict.fromkeys(by))
    for other in selections[1:]:
        selections[0].state.check_comparable(other.state)
    cells = {name: selection.cells_by(by) for name, selection in sets.items()}
    window, last_fields = _spanning_period(selections), shared_footer(selections, now_ms)
    is_final, none = all(each.is_final for each in selections), np.zeros(0, np.int64)

    def expression_of(chosen: Mapping[str, Ints]) -> SetExpression:
        return formula.of({name: sets[name].state.set_of(chosen[name]) for name in sets})

    for values in {values: None for each in cells.values() for values in each}:
        every = {name: cells[name].get(values, none) for name in sets}
        on_time = {name: sets[name].state.store.on_time(every[name]) for name in sets}
        size = (latest := expression_of(on_time)).estimate()
        record = {
            "v": VERSION,
            "type": "sets",
            "expression": formula.text,
            "group": dict(zip(by, values, strict=True)),
            "window": window,
            **estimate_fields(size),
            "confidence": size.confidence,
            "final": is_final,
        }
        if any(on_time[name].size < every[name].size for name in sets):
            size = (latest := expression_of(every)).estimate()
            record["revised"] = estimate_fields(size)
        if size.upper - size.lower > 2 * USEFUL_ERROR * size.value:
            record["suggested_k"] = latest.k_for(ADVISED_ERROR)
        yield record | last_fields


def _spanning_period(selections: Sequence[Selection]) -> dict[str, str] | None:
    """Returns None if a set has no windows, and so no bounds."""
    periods = list(filter(None, (each.period() for each in selections)))
    if not periods or not all(each.state.counter.calendar for each in selections):
        return None
    starts, ends = ([each[bound] for each in periods] for bound in ("start", "end"))
    return {"start": min(starts), "end": max(ends)}

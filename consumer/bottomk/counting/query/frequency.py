"""The answer to `frequency`: how many keys had at least so many events, or active windows."""

from collections.abc import Iterator

import numpy as np

from bottomk.counting.query.asking import Answer, Asking
from bottomk.counting.query.cells import Values, Work, extent, split_by
from bottomk.counting.query.questions import Frequency
from bottomk.counting.query.sampled_events import (
    EVENTS_COST,
    Keys,
    Wanted,
    changes,
    check_all_found,
    event_tables,
    events_kept,
    keys_of,
)
from bottomk.counting.query.selection import Selection, separate_windows
from bottomk.counting.query.series import Step, Steps, check_answers
from bottomk.counting.query.terms import Terms
from bottomk.counting.results.records import VERSION, Output, estimate_fields, with_revision
from bottomk.sketch.pairs import up_to
from bottomk.sketch.subsets import Hits
from bottomk_kernels.core.jit import Ints


def answer_frequency(question: Frequency, asking: Asking) -> Answer:
    steps = Steps(question, {"": Terms(question.counter, question.group)}, asking)
    whole = steps.whole[""]
    counter, cells = whole.state.counter, whole.cells
    if question.windows:
        separate_windows(counter, "--windows")
        stored = extent(whole.state)
        mosts = [_windows_in(step.sets[""], stored) for step in steps.steps]
    else:
        mosts = [events_kept(whole, "frequency without --windows")] * len(steps.steps)
    values, parts = steps.split()
    check_answers(count := len(values) * sum(mosts))
    hashes = sum(map(cells.hashes_in, parts[""]))
    asking.work.add(hashes * (2 if question.windows else EVENTS_COST), count, sets=count)

    def figures(step: Step, rows: Ints, keys: Keys, most: int, with_late: bool) -> list[Output]:
        population = keys.population(counter, with_late)
        if question.windows:
            counts = _active_windows(step.sets[""], rows, keys, with_late)
        else:
            wanted = Wanted(step.sets[""], rows, keys.sample(with_late).limit)
            counts = _events(wanted, with_late, asking)
            check_all_found(counts.size, population)
        exactly = np.bincount(np.minimum(counts, most), minlength=most + 1)
        found = [(population.size, population.own_share)]
        for sampled in np.cumsum(exactly[::-1])[::-1][2:].tolist():
            hits = Hits(sampled, sampled)
            found.append((population.size_of(hits), population.share(hits)))
        return [estimate_fields(size) | {"share": estimate_fields(share)} for size, share in found]

    def records_of(own: Values, step: Step, most: int, rows: Ints) -> Iterator[Output]:
        keys = keys_of(cells, rows, question.precise)
        on_time = figures(step, rows, keys, most, False)
        revised = figures(step, rows, keys, most, True) if keys.union.revised else None
        if not (revised or on_time)[0]["exact"]:
            asking.note_inexact([keys.union])
        for at, each in enumerate(on_time):
            yield {
                "v": VERSION,
                "type": "frequency",
                "counter": counter.name,
                "group": dict(zip(question.by, own, strict=True)),
                "window": step.window,
                "at_least": at + 1,
                "of": "windows" if question.windows else "events",
                **with_revision(each, revised[at] if revised else None, 1 - counter.delta),
                **step.last_fields,
            }

    places = ((own, *each) for own in values for each in zip(steps.steps, mosts, strict=True))
    records = (
        record
        for place, rows in zip(places, parts[""], strict=True)
        for record in records_of(*place, rows)
    )
    return Answer(records, [steps.layout("frequency")])


def _windows_in(selection: Selection, stored: range) -> int:
    """Of those from the counter's first event to its last. The other groups' count too."""
    return max(min(selection.end, stored.stop) - max(selection.start, stored.start), 1)


def _active_windows(selection: Selection, rows: Ints, keys: Keys, with_late: bool) -> Ints:
    """For each sampled key. A window's sample reaches at least as far as that of their union."""
    cells, sample = selection.cells, keys.sample(with_late)
    counts = np.zeros(sample.hashes.size, np.int64)
    windows = list(split_by(rows, cells.panes[rows]).values())
    for union in cells.unions(windows, keys.is_precise, Work()):
        hashes = (union.latest if with_late else union.on_time).hashes
        counts[sample.hashes.searchsorted(up_to(hashes, sample.limit))] += 1
    return counts


def _events(wanted: Wanted, with_late: bool, asking: Asking) -> Ints:
    """For each sampled key. One that had more than were kept has more than N all the same."""
    counts = [np.zeros(0, np.int64)]
    for table in event_tables([wanted], with_late, asking):
        is_new = changes(table.hashes, table.times, table.ids)
        counts.append(np.add.reduceat(is_new, table.key_bounds()[:-1], dtype=np.int64))
    return np.concatenate(counts)

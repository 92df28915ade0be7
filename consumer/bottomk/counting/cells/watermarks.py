"""The watermarks of a batch's sources, and the jump that is to blame when events are late."""

from typing import NamedTuple

import numpy as np

from bottomk.counting.plan.durations import format_above
from bottomk_kernels.core.jit import Ints, Rows
from bottomk_kernels.parsing.times import NO_TIME
from bottomk_kernels.sketching import watermarks

# The value of `moved_by` and `ahead_by` for a record of an earlier batch.
EARLIER = -1
# Fewer late events than this may be stragglers after a real gap.
_LEAST_SPOILT = 10


def new_marks(sources: int) -> Rows:
    """For sources that have had no event."""
    marks = np.zeros(sources, watermarks.MARK)
    marks["latest_ms"] = marks["ahead_ms"] = marks["from_ms"] = NO_TIME
    return marks


def advance(
    marks: Rows, times_ms: Ints, records: Ints, sources: Ints, now_ms: int, max_jump_ms: int | None
) -> Ints:
    """Move the marks over some events, and return the watermark that each event met."""
    marks["moved_by"], marks["ahead_by"], marks["timed"] = EARLIER, EARLIER, 0
    met_ms, limit_ms = np.empty_like(times_ms), -1 if max_jump_ms is None else max_jump_ms
    watermarks.advance(times_ms, records, sources, NO_TIME, now_ms, limit_ms, marks, met_ms)
    return met_ms


class Jump(NamedTuple):
    """A step of a watermark, without which some events would have been on time."""

    source: int
    record: int
    from_ms: int
    to_ms: int

    def warning(self, record: str) -> str:
        time = np.datetime_as_string(np.datetime64(self.to_ms, "ms"), "s", "UTC")
        return (
            f"{record} moved the watermark up to {format_above(self.to_ms - self.from_ms)} ahead, "
            f"to {time}, which makes the events after it late. If its clock is wrong, --max-jump "
            "keeps a lone record from doing that."
        )


def jump_to_blame(
    late: Ints,
    times_ms: Ints,
    met_ms: Ints,
    records: Ints,
    sources: Ints,
    before: Rows,
    grace_ms: int,
) -> Jump | None:
    """For the watermark that most of the `late` events met. `before` are the marks at the start."""
    _, firsts, counts = np.unique(met_ms[late], return_index=True, return_counts=True)
    event = late[firsts[counts.argmax()]]
    source, to_ms = int(sources[event]), int(met_ms[event])
    if (lower := np.flatnonzero((sources[:event] == source) & (met_ms[:event] < to_ms))).size:
        jump = Jump(source, int(records[lower[-1]]), int(met_ms[lower[-1]]), to_ms)
    elif before["latest_ms"][source] == to_ms:
        jump = Jump(source, EARLIER, int(before["from_ms"][source]), to_ms)
    else:
        return None
    # Stragglers are late whatever step the watermark last took.
    is_large = jump.from_ms != NO_TIME and to_ms - jump.from_ms > grace_ms
    spoilt = late[(met_ms[late] == to_ms) & (sources[late] == source)]
    spoilt = spoilt[times_ms[spoilt] >= jump.from_ms - grace_ms] if is_large else spoilt[:0]
    return jump if spoilt.size >= _LEAST_SPOILT else None

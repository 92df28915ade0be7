"""Moves each source's watermark over a batch of events."""

import numpy as np

from bottomk_kernels.core.jit import Ints, Rows, kernel

# What is known of one source's time.
#   latest_ms   the watermark
#   ahead_ms    the time of the record before, if it was too far ahead to be believed alone
#   ahead_by    that record, if it is in this batch
#   moved_by    the record of this batch that last moved the watermark
#   from_ms     where the watermark stood before it last moved
#   timed       how many events of this batch had a time
MARK = np.dtype(
    [(name, "i8") for name in ("latest_ms", "ahead_ms", "ahead_by", "moved_by", "from_ms", "timed")]
)


@kernel
def advance(
    times_ms: Ints,
    records: Ints,
    sources: Ints,
    no_time: int,
    now_ms: int,
    max_jump_ms: int,
    marks: Rows,
    met_ms: Ints,
) -> None:
    """met_ms[i] is the watermark that event i met. No watermark passes `now_ms`.

    With a `max_jump_ms` of 0 or more, a larger jump takes two records in a row.
    """
    for event in range(times_ms.size):
        mark, time_ms = marks[sources[event]], min(times_ms[event], now_ms)
        met_ms[event] = latest_ms = mark.latest_ms
        if time_ms == no_time:
            continue
        mark.timed += 1
        if max_jump_ms >= 0:
            if time_ms - max_jump_ms > latest_ms and mark.ahead_by != records[event]:
                latest_ms = max(latest_ms, min(mark.ahead_ms, time_ms))
            if time_ms - max_jump_ms > latest_ms:
                mark.ahead_ms, mark.ahead_by, time_ms = time_ms, records[event], latest_ms
            else:
                mark.ahead_ms, time_ms = no_time, max(time_ms, latest_ms)
        if time_ms > mark.latest_ms:
            mark.from_ms, mark.latest_ms, mark.moved_by = mark.latest_ms, time_ms, records[event]

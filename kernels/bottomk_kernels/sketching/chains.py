"""Chains of events: how far each key gets through the steps of a funnel, and how quickly."""

import numpy as np

from bottomk_kernels.core.jit import Ints, Words, callee, inline, kernel

# A step's bit must fit a mask.
MAX_STEPS = 32
# The time taken to a step that is not reached. It is longer than any limit.
NEVER = 1 << 62
# A time before all others, which can still be subtracted from them.
NO_TIME = -(1 << 61)


@inline
def _assign(step: int, masks: Ints, served: Ints, events: int, scratch: Ints) -> bool:
    """Finds one of some simultaneous events for a step, by moving others to other steps.

    `served` has each event's step, or -1. This is one search for an augmenting path.
    """
    queue, taker, event_of = scratch[2], scratch[3], scratch[4]
    queue[0], head, tail, queued = step, 0, 1, 1 << step
    while head < tail:
        wanting = queue[head]
        head += 1
        for event in range(events):
            if not masks[event] >> wanting & 1:
                continue
            holder = served[event]
            if holder < 0:
                free = event
                while wanting != step:
                    served[free] = wanting
                    free, wanting = event_of[wanting], taker[wanting]
                served[free] = step
                return True
            if not queued >> holder & 1:
                queued |= 1 << holder
                queue[tail], taker[holder], event_of[holder] = holder, wanting, event
                tail += 1
    return False


@callee
def _follow(
    times: Ints,
    ids: Words,
    roles: Ints,
    gap_ends: Ints,
    owner: int,
    within_ms: int,
    fills_gaps: bool,
    taken: Ints,
    ties: Ints,
    scratch: Ints,
) -> None:
    """One key's quickest chain to each step.

    An event in a gap can be moved to the time of some row without lengthening its chain, so
    those times are the only ones to try.
    """
    steps, masks, served = taken.size, ties[0], ties[1]
    # The latest start of a chain that has reached each step, and until when a step is for free.
    starts, free_until = scratch[0], scratch[1]
    for step in range(steps):
        taken[step], starts[step], free_until[step] = NEVER, NO_TIME, NO_TIME
    row = 0
    while row < times.size:
        now, first, events, present = times[row], row, 0, 0
        while row < times.size and times[row] == now:
            if row == first or ids[row] != ids[row - 1]:
                masks[events] = 0
                events += 1
            if roles[row] < 0 or roles[row] == owner:
                step = max(-roles[row], 0)
                masks[events - 1] |= 1 << step
                present |= 1 << step
                if fills_gaps:
                    free_until[step] = max(free_until[step], gap_ends[row])
            row += 1
        # Downwards, so that no chain takes two turns at the same events.
        for done in range(steps - 1, -1, -1):
            start = starts[done - 1] if done else now
            if start == NO_TIME or now - start > within_ms:
                continue
            if not (present >> done & 1 or free_until[done] >= now):
                continue
            for event in range(events):
                served[event] = -1
            for step in range(done, steps):
                if free_until[step] < now and not _assign(step, masks, served, events, scratch):
                    break
                starts[step] = max(starts[step], start)
                taken[step] = min(taken[step], now - start)


@kernel
def _follow_all(
    bounds: Ints,
    times: Ints,
    ids: Words,
    roles: Ints,
    gap_ends: Ints,
    within_ms: int,
    last_key: Ints,
    owners: Ints,
    taken: Ints,
    ties: Ints,
    scratch: Ints,
) -> int:
    found = 0
    for key in range(bounds.size - 1):
        start, end, passes = bounds[key], bounds[key + 1], 1
        for row in range(start, end):
            if gap_ends[row] != NO_TIME:
                passes = 2
        for row in range(start, end):
            owner = roles[row]
            if owner < 0 or last_key[owner] == key:
                continue
            last_key[owner], owners[found] = key, owner
            for turn in range(passes):
                _follow(
                    times[start:end],
                    ids[start:end],
                    roles[start:end],
                    gap_ends[start:end],
                    owner,
                    within_ms,
                    turn == 1,
                    taken[found, turn],
                    ties,
                    scratch,
                )
            for step in range(taken.shape[2]):
                taken[found, 1, step] = taken[found, passes - 1, step]
            found += 1
    return found


def quickest_chains(
    bounds: Ints, times: Ints, ids: Words, roles: Ints, gap_ends: Ints, steps: int, within_ms: int
) -> tuple[Ints, Ints]:
    """Follows each key through each funnel that it starts. Funnels differ only in the first step.

    A key's rows lie between two `bounds`, by time and then id. A row's role is the number of the
    funnel that it starts, or minus the index of the later step that it serves. Any number of
    events like a row may be missing from its time to its gap's end, unless that is NO_TIME.

    Returns the funnel of each result, and `taken[result, 0 or 1, step]`: the least time from the
    first step, by the rows alone and with the best that the gaps could hold.
    """
    most = int(np.count_nonzero(roles >= 0))
    owners, taken = np.empty(most, np.int64), np.empty((most, 2, steps), np.int64)
    last_key = np.full(roles.max(initial=0) + 1, -1, np.int64)
    ties = np.empty((2, np.diff(bounds).max(initial=0)), np.int64)
    scratch = np.empty((5, steps), np.int64)
    found = _follow_all(
        bounds, times, ids, roles, gap_ends, within_ms, last_key, owners, taken, ties, scratch
    )
    return owners[:found], taken[:found]

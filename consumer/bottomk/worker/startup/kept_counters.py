"""--keep-counters: counting the stored counters that a worker's options do not name.

The manifest has a counter's definition and its first delta, but not its retention, nor the overlaps
that may need its older windows. So a kept counter gets the longest retention that can be given.
"""

from dataclasses import replace

from bottomk.counting.plan.counters import Plan
from bottomk.counting.plan.durations import LONGEST_MS
from bottomk.counting.state.manifest import Manifest, StoredCounter
from bottomk.worker.options import RunOptions


def is_dropped(counter: StoredCounter, options: RunOptions) -> bool:
    """An overlap's hidden sides go by the overlap's name."""
    return counter.name.partition("/")[0] in options.drop_counters


def with_kept_counters(plan: Plan, stored: Manifest, options: RunOptions) -> Plan:
    named = {counter.name for counter in plan.counters}
    kept = [
        replace(each.counter(), retain_ms=LONGEST_MS)
        for each in stored.counters
        if options.keep_counters and each.name not in named and not is_dropped(each, options)
    ]
    return replace(plan, counters=(*plan.counters, *kept))


def can_follow(ours: Manifest, newer: Manifest, kept: frozenset[str], options: RunOptions) -> bool:
    """Whether a worker that started again would leave the counters of `newer` as they are."""
    named = {each.id for each in ours.counters if each.name not in kept}
    others = [each for each in newer.counters if each.id not in named]
    return (
        newer.instance == ours.instance
        and named <= {each.id for each in newer.counters}
        and all(options.keep_counters and not is_dropped(each, options) for each in others)
    )

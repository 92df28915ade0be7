"""Ask funnels and frequencies of the same events under many seeds, and count the misses."""

import logging
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

import bottomk
from bottomk.sketch.shape import Shape

from .trials import Tally

DELTA, KEPT_EVENTS = 0.01, 8
_USERS, _DAYS = 3000, 2
_DAY_MS, _START_MS = 86_400_000, 1_767_571_200_000
_STEPS = {name: {"type": name} for name in ("view", "cart", "buy")}


class Traffic(NamedTuple):
    """A share of the users is heavy, and has so many visits on average. The others have two."""

    heavy_share: float
    heavy_visits: int

    def events(self) -> Any:
        import pyarrow as pa

        random = np.random.default_rng(0)
        means = np.where(random.random(_USERS) < self.heavy_share, self.heavy_visits, 2)
        users = np.repeat(np.arange(_USERS), random.poisson(means))
        times = _START_MS + random.integers(_DAYS * _DAY_MS, size=users.size)
        tables = []
        for step in _STEPS:
            tables.append(pa.table({"user": users, "type": [step] * users.size, "time": times}))
            goes_on = random.random(users.size) < 0.4
            times = times + random.exponential(1_500_000, users.size).astype(np.int64)
            users, times = users[goes_on], times[goes_on]
        return pa.concat_tables(tables).combine_chunks()


def _figures(events: Any, **options: Any) -> dict[str, dict[str, Any]]:
    counts = bottomk.count(
        events, key="user", group_by="type", window="1d", time_field="time", delta=DELTA, **options
    )
    _, cart, buy = counts.funnel(steps=_STEPS, within="1h")
    return {
        "step 2": cart,
        "step 3": buy,
        "3 of first": buy["from_first"],
        "3 of previous": buy["from_previous"],
        "median to 3": buy["median_ms"],
        "3 views or more": counts.frequency(group=_STEPS["view"])[2],
        "2 days or more": counts.frequency(windows=True)[1],
    }


def ask_under_seeds(shape: Shape, traffic: Traffic, seeds: int) -> dict[str, Tally]:
    """The truth is the exact answer, from a count that keeps every key and event."""
    logging.getLogger("bottomk").setLevel(logging.ERROR)
    events, misses = traffic.events(), Counter()
    truths = _figures(events, k=2 * _USERS, keep_events=64)
    assert all(each["exact"] for each in truths.values())
    for seed in range(seeds):
        found = _figures(events, seed=seed, sketch=shape.kind, k=shape.k, keep_events=KEPT_EVENTS)
        for name, each in found.items():
            misses[name] += not each["lower"] <= truths[name]["estimate"] <= each["upper"]
    return {name: Tally(seeds, (misses[name],), (DELTA,)) for name in truths}

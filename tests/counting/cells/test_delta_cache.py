"""Keys that wait give the same deltas as keys that are added as they come."""

from collections import defaultdict

import numpy as np
import pytest

from bottomk.counting.cells import delta_cache
from bottomk.counting.cells.routing import Runs
from bottomk.counting.cells.table import cell_names
from bottomk.counting.plan.options import make_plan
from bottomk.sketch.texts import Texts


def flushes(kind, groups):
    plan = make_plan({"key": "u", "group_by": "g", "k": 16, "sketch": kind})
    cache, random = delta_cache.DeltaCache(plan.counters[0], plan.hasher), np.random.default_rng(0)
    for batches in (3, 1, 0, 4):
        for _ in range(batches):
            sizes = random.integers(3, size=100) * random.choice([1, 1, 50])
            values = Texts.of_values(random.integers(groups, size=sizes.size).tolist())
            keys = random.integers(3000, size=sizes.sum(), dtype=np.uint64)
            cache.add(Runs(cell_names(0 * sizes, 0 * sizes, [values]), np.cumsum(sizes), keys))
        written = defaultdict(list)
        for partition, (names, sizes, limits, hashes, _) in cache.deltas(range(3)):
            parts = np.split(hashes, np.cumsum(sizes))
            for name, limit, own in zip(names.tolist(), limits, parts, strict=False):
                written[partition, name] += [(limit, each) for each in sorted(own)]
        cache.mark_written()
        yield written


@pytest.mark.parametrize("groups", [5, 1000])
@pytest.mark.parametrize("kind", ["bottom-k", "threshold"])
def test_waiting_changes_no_delta(kind, groups, monkeypatch):
    seen = []
    monkeypatch.setattr(delta_cache, "_STEP_KEYS", 100)
    for short_run in (delta_cache._SHORT_RUN, 0):
        monkeypatch.setattr(delta_cache, "_SHORT_RUN", short_run)
        known, news = set(), []
        for written in flushes(kind, groups):
            news.append({at: own for at, own in written.items() if own or at not in known})
            known |= written.keys()
        seen.append(news)
    assert seen[0] == seen[1]
    assert any(seen[0][1:])

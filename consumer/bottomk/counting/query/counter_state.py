"""One counter's cells as read back from a state topic or a saved file."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from math import prod
from typing import NamedTuple

import msgspec
import numpy as np

from bottomk.counting.cells.store import CellStore, Wanted
from bottomk.counting.cells.table import cell_names, group_values, groups_of, homes_of, places_of
from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.plan.counters import Counter, Plan
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.partition_state import PartitionState
from bottomk.errors import ConfigError
from bottomk.sketch.hashing import hasher_for
from bottomk.sketch.sets import SetExpression
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Flags, Ints

# What two sets of cells must agree on to be the same cells.
_PLACING = (
    "group_by",
    "window",
    "hop",
    "cumulate",
    "window_offset_ms",
    "timezone",
    "sketch",
    "keep_events",
)


def reading_plan(manifest: Manifest) -> Plan:
    """A plan that can merge an app's cells. That takes no key, so the seed does not matter."""
    counters = tuple(stored.counter() for stored in manifest.counters)
    for counter in counters:
        counter.check()
    return Plan(counters, (), hasher_for(0), idle_timeout_ms=0, max_cells=0)


@dataclass(frozen=True)
class CounterState:
    store: CellStore
    seed_fingerprint: str
    # Windows before this one have expired, and those from `first_open` on may still grow.
    first_retained: int = BEFORE_ALL
    first_open: int = AFTER_ALL
    since_ms: int | None = None
    incomplete: bool = False
    # See the manifest.
    started_ms: int | None = None

    @property
    def counter(self) -> Counter:
        return self.store.counter

    def set_of(self, cells: Ints) -> SetExpression:
        counter, fingerprint = self.counter, bytes.fromhex(self.seed_fingerprint)
        return SetExpression.of(counter.shape, counter.delta, fingerprint, self.store.sample(cells))

    def check_comparable(
        self, other: "CounterState", settings: Iterable[str] = ("sketch",)
    ) -> None:
        if self.seed_fingerprint != other.seed_fingerprint:
            raise ConfigError(
                "these cells were counted with different seeds, and cannot be combined"
            )
        for setting in settings:
            ours, theirs = (getattr(each.counter.definition, setting) for each in (self, other))
            if ours != theirs:
                raise ConfigError(
                    f"cells of the counter {self.counter.name!r} cannot be combined: they differ "
                    f"in {setting} ({ours or 'none'} and {theirs or 'none'})"
                )

    def absorbing(self, other: "CounterState") -> "CounterState":
        """The union, at the smaller k. It uses up both."""
        self.check_comparable(other, _PLACING)
        kept, added = sorted((self, other), key=lambda each: each.counter.shape.k)
        kept.store.absorb(added.store)
        return replace(
            kept,
            first_retained=max(self.first_retained, other.first_retained),
            first_open=min(self.first_open, other.first_open),
            since_ms=max(filter(None, (self.since_ms, other.since_ms)), default=None),
            started_ms=max(filter(None, (self.started_ms, other.started_ms)), default=None),
            incomplete=self.incomplete or other.incomplete,
        )


CounterStates = dict[str, CounterState]


def counter_states_of(partitions: Sequence[PartitionState], manifest: Manifest) -> CounterStates:
    """Of state partitions that share their cells."""
    return {
        name: CounterState(
            store,
            manifest.seed_fingerprint,
            max(each.first_retained for each in horizons),
            min(each.first_open for each in horizons),
            manifest.stored(name).since_ms,
            any(state.incomplete for state in partitions),
            manifest.started_ms,
        )
        for name, store in partitions[0].stores.items()
        if store.counter.published
        for horizons in [[state.horizon(store.counter) for state in partitions]]
    }


class Need(NamedTuple):
    """Cells whose hashes a question may read. Of all others it gets only the names."""

    counter: str
    # The values that are allowed at some places of a group.
    groups: Mapping[int, set[str | None]]
    # The panes from `start` to before `end`.
    start: int = BEFORE_ALL
    end: int = AFTER_ALL
    # False if the answer is the same without even the names of other groups' cells.
    sees_other_groups: bool = True


# Given a source's counters, what a question needs of them.
NeedsOf = Callable[[Sequence[Counter]], Sequence[Need]]
_MOST_GROUPS_TO_PLACE = 10_000


def wanted_by(needs: Sequence[Need]) -> Wanted:
    @lru_cache(maxsize=1 << 16)
    def is_allowed(need: int, group: bytes) -> bool:
        values = group_values(group)
        return all(values[at] in allowed for at, allowed in needs[need].groups.items())

    def wanted(counter: Counter, names: Texts) -> Flags:
        flags, panes = np.zeros(names.size, np.bool_), places_of(names)[0]
        for number, need in enumerate(needs):
            if need.counter == counter.name:
                rows = np.flatnonzero((need.start <= panes) & (panes < need.end) & ~flags)
                groups = groups_of(names.take(rows)).tolist() if need.groups else None
                flags[rows] = True if groups is None else [is_allowed(number, g) for g in groups]
        return flags

    return wanted


def partitions_for(needs: Sequence[Need], manifest: Manifest, seed: int) -> list[int]:
    """The state partitions that can hold what is needed. It takes the app's seed to tell."""
    hasher, partitions, found = hasher_for(seed), manifest.cell_partitions, set[int]()
    for need in needs:
        fields = len(manifest.stored(need.counter).definition.group_by)
        allowed = [need.groups.get(at, set()) for at in range(fields)]
        is_few = 0 < prod(map(len, allowed)) <= _MOST_GROUPS_TO_PLACE
        is_seed = hasher.fingerprint.hex() == manifest.seed_fingerprint
        if need.sees_other_groups or not (is_few and is_seed):
            return list(partitions)
        groups = list(product(*allowed))
        values = [Texts.of_values([group[at] for group in groups]) for at in range(fields)]
        names = cell_names(nowhere := np.zeros(len(groups), np.int64), nowhere, values)
        found.update(partitions[at] for at in homes_of(names, hasher, len(partitions)).tolist())
    return sorted(found) or list(partitions)


def united(parts: Iterable[CounterStates]) -> CounterStates:
    total: CounterStates = {}
    for part in parts:
        for name, counter_state in part.items():
            total[name] = total[name].absorbing(counter_state) if name in total else counter_state
    return total


def without_places(counter: Counter, group_by: tuple[str, ...]) -> Counter:
    """The counter that a union over time, and over the other groups, amounts to."""
    own = counter.definition
    timeless = dict.fromkeys(("window", "hop", "cumulate", "grace_ms", "time_field", "time_format"))
    definition = msgspec.structs.replace(
        own, group_by=group_by, timezone="UTC", window_offset_ms=0, keep_events=None, **timeless
    )
    return replace(counter, definition=definition, fills_empty=False)

"""One counter's cells as read back from a state topic or a saved file."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import msgspec

from bottomk.counting.cells.store import CellStore
from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.plan.counters import Counter, Plan
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.partition_state import PartitionState
from bottomk.errors import ConfigError
from bottomk.sketch.hashing import hasher_for
from bottomk.sketch.sets import SetExpression
from bottomk_kernels.core.jit import Ints

# What two sets of cells must agree on to be the same cells.
_PLACING = ("group_by", "window", "hop", "cumulate", "window_offset_ms", "timezone", "sketch")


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
        for batch in added.store.export(added.first_retained):
            kept.store.merge(batch)
        return replace(
            kept,
            first_retained=max(self.first_retained, other.first_retained),
            first_open=min(self.first_open, other.first_open),
            since_ms=max(filter(None, (self.since_ms, other.since_ms)), default=None),
            started_ms=max(filter(None, (self.started_ms, other.started_ms)), default=None),
            incomplete=self.incomplete or other.incomplete,
        )


CounterStates = dict[str, CounterState]


def counter_states_of(state: PartitionState, manifest: Manifest) -> CounterStates:
    return {
        name: CounterState(
            store,
            manifest.seed_fingerprint,
            state.first_retained(store.counter),
            state.first_open(store.counter),
            manifest.stored(name).since_ms,
            state.incomplete,
            manifest.started_ms,
        )
        for name, store in state.stores.items()
        if store.counter.published
    }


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
        own, group_by=group_by, timezone="UTC", window_offset_ms=0, **timeless
    )
    return replace(counter, definition=definition, fills_empty=False)

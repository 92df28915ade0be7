"""What to count: checked counters and overlaps."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import msgspec

from bottomk.counting.plan.calendar import Calendar
from bottomk.counting.plan.expressions import Expressions
from bottomk.counting.plan.horizon import Lifetime
from bottomk.errors import ConfigError
from bottomk.records.fields.conditions import Condition
from bottomk.records.paths import FieldPath
from bottomk.records.times.clock import Clock
from bottomk.records.times.zones import EARLIEST_MS, LATEST_MS
from bottomk.sketch.hashing import Hasher
from bottomk.sketch.shape import Kind, Shape
from bottomk.sketch.sizing import check_fraction
from bottomk_kernels.core.jit import Ints

MAX_KEPT_EVENTS = 1000


class Definition(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The options that decide which hashes go into which cell. It is stored with the cells."""

    key: tuple[str, ...]
    sketch: Kind
    k: int
    group_by: tuple[str, ...] = ()
    where: tuple[str, ...] = ()
    normalize: tuple[str, ...] = ()
    null_value: tuple[str, ...] = ()
    window: str | None = None
    hop: str | None = None
    grace_ms: int | None = None
    time_field: str | None = None
    time_format: str | None = None
    timezone: str = "UTC"
    each: str | None = None
    # The derived fields that the counter refers to, as NAME=EXPRESSION.
    fields: tuple[str, ...] = ()
    # In place of a hop: windows grow by this step until the end of their period.
    cumulate: str | None = None
    window_offset_ms: int = 0
    # For each sampled key of a cell, keep so many of its earliest events, and its last.
    keep_events: int | None = None
    # Read records as release 2 did. This belongs to the app, so it is never stored here.
    legacy: bool = False

    def calendar(self) -> Calendar | None:
        if self.window is None:
            return None
        step = self.cumulate or self.hop or self.window
        return Calendar(
            self.window, step, self.timezone, self.window_offset_ms, bool(self.cumulate)
        )


def check_kept_events(count: int | None) -> None:
    if count is not None and not 1 <= count <= MAX_KEPT_EVENTS:
        raise ConfigError(f"keep-events must be from 1 to {MAX_KEPT_EVENTS:,}, not {count:,}")


class Former(NamedTuple):
    """A definition that has since been corrected, and the warning for an app that stores it."""

    definition: Definition
    warning: str


@dataclass(frozen=True)
class Counter:
    name: str
    definition: Definition
    delta: float
    retain_ms: int | None = None
    # False for a counter that exists only to be one side of an overlap.
    published: bool = True
    fills_empty: bool = False
    emits_sketch: bool = False
    # Of the open windows, publish only the one that ends soonest.
    only_next: bool = False
    # Where release 2 made another definition of the same options.
    former: Former | None = None

    @cached_property
    def shape(self) -> Shape:
        return Shape(self.definition.sketch, self.definition.k)

    @cached_property
    def expressions(self) -> Expressions:
        return Expressions.of(self.definition)

    @property
    def plain_keys(self) -> list[FieldPath]:
        """The key fields that are read from a record as they are."""
        return list(map(FieldPath.of, filter(self._is_plain, self.definition.key)))

    @property
    def conditions(self) -> list[Condition]:
        """The tests of fields that are read from a record as they are."""
        conditions = (predicate.condition for predicate in self.expressions.predicates)
        return [condition for condition in conditions if self._is_plain(condition.field)]

    def _is_plain(self, name: str) -> bool:
        return FieldPath.of(name) in self.fields and name not in self.expressions.derived

    @cached_property
    def calendar(self) -> Calendar | None:
        return self.definition.calendar()

    @cached_property
    def lifetime(self) -> Lifetime:
        return Lifetime(self.calendar, self.definition.grace_ms, self.retain_ms)

    @cached_property
    def clock(self) -> Clock | None:
        own, name = self.definition, self.expressions.time_name
        return Clock(name, own.time_format, own.timezone, own.legacy) if own.window else None

    @property
    def span(self) -> int:
        return self.calendar.span if self.calendar else 1

    @property
    def has_one_cell(self) -> bool:
        return not (self.definition.window or self.definition.group_by)

    @cached_property
    def pane_range(self) -> tuple[int, int]:
        """The first and the last pane that an event can lie in."""
        if self.calendar is None:
            return 0, 0
        return self.calendar.pane_of(EARLIEST_MS), self.calendar.pane_of(LATEST_MS)

    @property
    def fields(self) -> list[FieldPath]:
        return self.expressions.fields

    def check(self) -> None:
        """Raise ConfigError for a stored definition that no options could have given."""
        check_fraction("delta", self.delta)
        _ = self.shape, self.calendar
        check_kept_events(self.definition.keep_events)

    def last_windows(self, panes: Ints) -> Ints:
        return self.calendar.last_windows(panes) if self.calendar else panes


@dataclass(frozen=True)
class Comparison:
    """An overlap: each cell of `a` against that group's cell of `b`, `lag` windows earlier."""

    name: str
    a: Counter
    b: Counter
    lag: int = 0


@dataclass(frozen=True)
class Plan:
    counters: tuple[Counter, ...]
    comparisons: tuple[Comparison, ...]
    hasher: Hasher
    idle_timeout_ms: int
    max_cells: int
    # A lone record this far ahead of its partition's watermark does not move it.
    max_jump_ms: int | None = None
    # Whether event time moves on with the wall clock while all partitions are idle.
    follows_wall_clock: bool = True

    @property
    def fields(self) -> list[FieldPath]:
        return list(dict.fromkeys(field for counter in self.counters for field in counter.fields))

    @cached_property
    def keeps_events(self) -> bool:
        return any(counter.definition.keep_events for counter in self.counters)

    @cached_property
    def clocks(self) -> list[Clock]:
        return list(dict.fromkeys(filter(None, (counter.clock for counter in self.counters))))

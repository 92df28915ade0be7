"""From what a user wrote, as flags or as TOML tables, to a checked plan."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeVar

import msgspec

from bottomk.counting.plan.calendar import Calendar, canonical_length
from bottomk.counting.plan.counters import (
    Comparison,
    Counter,
    Definition,
    Former,
    Plan,
    check_kept_events,
)
from bottomk.counting.plan.durations import parse_duration
from bottomk.counting.plan.expressions import Expressions, derived_sources
from bottomk.errors import ConfigError, did_you_mean
from bottomk.records.fields.conditions import Condition
from bottomk.records.fields.parser import parse_condition, parse_value
from bottomk.records.fields.tree import Field, Predicate, conjuncts, spelled
from bottomk.records.paths import WHOLE_VALUE
from bottomk.records.times.spellings import check_time_format
from bottomk.records.times.zones import find_zone
from bottomk.sketch.hashing import hasher_for
from bottomk.sketch.shape import kind_named
from bottomk.sketch.sizing import DEFAULT_DELTA, choose_shape
from bottomk.sketch.texts import canonical_text

DEFAULT_NAME = "distinct"
DEFAULT_MAX_CELLS = 2_000_000
_NORMALIZE_STEPS = ("trim", "lower")
_NEED_A_WINDOW = (
    "hop",
    "cumulate",
    "window_offset",
    "fill_empty",
    "early_results",
    "keep_events",
    "grace",
    "retain",
    "time_field",
    "time_format",
    "timezone",
)
# These also say how to read the times that a condition compares.
_FOR_INSTANTS = ("time_format", "timezone")

Options = TypeVar("Options", bound=msgspec.Struct)
OneOrMore = str | tuple[str, ...]
Table = Mapping[str, Any]


class CounterOptions(msgspec.Struct, frozen=True):
    key: OneOrMore = WHOLE_VALUE
    group_by: OneOrMore = ()
    where: OneOrMore = ()
    each: str | None = None
    # Derived fields, as NAME=EXPRESSION and as a table.
    field: OneOrMore = ()
    fields: dict[str, str] = {}
    normalize: OneOrMore = ()
    null_value: OneOrMore = ()
    window: str | None = None
    hop: str | None = None
    cumulate: str | None = None
    window_offset: str | None = None
    fill_empty: bool | None = None
    grace: str | None = None
    retain: str | None = None
    time_field: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    sketch: str = "bottom-k"
    epsilon: float | None = None
    delta: float = DEFAULT_DELTA
    k: int | None = None
    emit_sketch: bool = False
    keep_events: int | None = None
    early_results: Literal["all", "next"] | None = None


class OverlapOptions(msgspec.Struct, frozen=True):
    a: str
    b: str | None = None
    a_group: dict[str, str | int | bool] | None = None
    b_group: dict[str, str | int | bool] | None = None
    b_earlier_by: str | None = None


def make_plan(
    shared: Table,
    counters: Mapping[str, Table] | None = None,
    overlaps: Mapping[str, Table] | None = None,
    *,
    seed: int = 0,
    idle_timeout: str = "30s",
    follows_wall_clock: bool = True,
    max_jump: str | None = None,
    max_cells: int = DEFAULT_MAX_CELLS,
    default_grace: str | None = "1m",
) -> Plan:
    """`shared` holds defaults for the counters, or defines the only one if there are none.

    With no default grace, a window without a grace of its own never closes.
    """
    made = {}
    if not counters:
        made[DEFAULT_NAME] = _counter(DEFAULT_NAME, _convert(shared, CounterOptions), default_grace)
    for name, table in (counters or {}).items():
        with _place(f"[counters.{name}]"):
            made[name] = _counter_in_table(name, shared, table, default_grace)
    comparisons = []
    for name, table in (overlaps or {}).items():
        with _place(f"[overlaps.{name}]"):
            comparisons.append(_comparison(name, _convert(table, OverlapOptions), made))
    sides = [side for each in comparisons for side in (each.a, each.b) if not side.published]
    with _place("idle_timeout"):
        idle_timeout_ms = parse_duration(idle_timeout)
    with _place("max_jump"):
        max_jump_ms = None if max_jump is None else parse_duration(max_jump)
    everything = (*made.values(), *sides)
    return Plan(
        everything,
        tuple(comparisons),
        hasher_for(seed),
        idle_timeout_ms,
        max_cells,
        max_jump_ms,
        follows_wall_clock,
    )


@contextmanager
def _place(place: str) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise ConfigError(f"{place}: {error}") from None


def _counter_in_table(name: str, shared: Table, own: Table, default_grace: str | None) -> Counter:
    options = _inherit(shared, own)
    counter = _counter(name, _convert(options, CounterOptions), default_grace)
    if counter.definition.window or not counter.expressions.reads_times:
        return counter
    inherited = {key: shared[key] for key in _FOR_INSTANTS if key in shared and key not in own}
    corrected = _counter(name, _convert({**options, **inherited}, CounterOptions), default_grace)
    warning = (
        f"the counter {name!r} goes on without the top-level {' and '.join(inherited)}, as it was "
        f"stored. To apply that, repeat it under [counters.{name}] and add --drop-counter {name}."
    )
    return _corrected(corrected, counter.definition, warning)


def _corrected(counter: Counter, former: Definition, warning: str) -> Counter:
    is_same = counter.definition == former
    return counter if is_same else replace(counter, former=Former(former, warning))


def _inherit(shared: Table, own: Table) -> Table:
    """The shared options that apply to a counter, overridden by its own."""
    unwanted = {"epsilon", "k"} if own.keys() & {"epsilon", "k"} else set()
    if "window" not in {**shared, **own}:
        unwanted.update(_NEED_A_WINDOW)
    merged = {name: value for name, value in shared.items() if name not in unwanted} | dict(own)
    derived = [_derived(_convert(_only_derived(each), CounterOptions)) for each in (shared, own)]
    return merged | {"field": (), "fields": derived[0] | derived[1]}


def _only_derived(table: Table) -> Table:
    return {name: table[name] for name in ("field", "fields") if name in table}


def _derived(options: CounterOptions) -> dict[str, str]:
    return derived_sources(_many(options.field), options.fields)


def _convert(table: Table, kind: type[Options]) -> Options:
    for name in table:
        if name not in kind.__struct_fields__:
            raise ConfigError(f"no option {name!r}; {did_you_mean(name, kind.__struct_fields__)}")
    try:
        return msgspec.convert(table, kind)
    except msgspec.ValidationError as error:
        raise ConfigError(str(error).replace("`$.", "`").replace(" | null", "")) from None


def _many(value: OneOrMore) -> tuple[str, ...]:
    return (value,) if isinstance(value, str) else value


def _counter(name: str, options: CounterOptions, default_grace: str | None) -> Counter:
    if "/" in name or not name:
        raise ConfigError("a counter needs a name without a slash")
    key, group_by = _many(options.key), tuple(dict.fromkeys(_many(options.group_by)))
    if not key or "" in key + group_by:
        raise ConfigError("a key or group field needs a name")
    kind = kind_named(options.sketch)
    check_kept_events(options.keep_events)
    conditions = [
        part for text in _many(options.where) for part in conjuncts(parse_condition(text))
    ]
    derived = {name: parse_value(text, name) for name, text in _derived(options).items()}
    definition = Definition(
        key=key,
        sketch=kind,
        k=choose_shape(kind, options.epsilon, options.delta, options.k).k,
        group_by=group_by,
        where=tuple(sorted(set(map(spelled, conditions)))),
        normalize=_normalize_steps(options.normalize),
        null_value=tuple(sorted(set(_many(options.null_value)))),
        **_time_settings(options, default_grace),
        each=options.each or None,
        keep_events=options.keep_events,
        fields=tuple(f"{name}={spelled(derived[name])}" for name in sorted(derived)),
    )
    expressions = Expressions.of(definition)
    if not (options.window or expressions.reads_times):
        _refuse_without_window(options, _FOR_INSTANTS)
    # A definition that the counter never refers to must not make it a new counter.
    used = [text for text in definition.fields if text.partition("=")[0] in expressions.derived]
    definition = msgspec.structs.replace(definition, fields=tuple(used))
    with _place("retain"):
        retain_ms = None if options.retain is None else parse_duration(options.retain)
    return Counter(
        name,
        definition,
        options.delta,
        retain_ms,
        fills_empty=bool(options.fill_empty),
        emits_sketch=options.emit_sketch,
        only_next=options.early_results == "next",
    )


def _normalize_steps(option: OneOrMore) -> tuple[str, ...]:
    steps = {step.strip() for text in _many(option) for step in text.split(",")}
    for step in steps.difference(_NORMALIZE_STEPS):
        raise ConfigError(f"normalize: no step {step!r}; {did_you_mean(step, _NORMALIZE_STEPS)}")
    return tuple(step for step in _NORMALIZE_STEPS if step in steps)


def _refuse_without_window(options: CounterOptions, names: Iterable[str]) -> None:
    for name in names:
        if getattr(options, name) is not None:
            raise ConfigError(f"{name.replace('_', '-')} has no meaning without a window")


def _time_settings(options: CounterOptions, default_grace: str | None) -> dict[str, Any]:
    timezone = options.timezone or "UTC"
    if options.time_format is not None:
        check_time_format(options.time_format)
    if options.window is None:
        _refuse_without_window(options, [n for n in _NEED_A_WINDOW if n not in _FOR_INSTANTS])
        find_zone(timezone)
        return {"time_format": options.time_format, "timezone": timezone}
    with _place("window"):
        window = canonical_length(options.window)
    if options.hop and options.cumulate:
        raise ConfigError("a window can have a hop or cumulate, not both")
    with _place("cumulate" if options.cumulate else "hop"):
        hop = canonical_length(options.cumulate or options.hop or window)
    with _place("window-offset"):
        offset = options.window_offset or "0"
        offset_ms = parse_duration(offset.removeprefix("+").removeprefix("-"))
        offset_ms = -offset_ms if offset.startswith("-") else offset_ms
    with _place("grace"):
        grace = default_grace if options.grace is None else options.grace
        grace_ms = None if grace is None else parse_duration(grace)
    Calendar(window, hop, timezone, offset_ms, bool(options.cumulate))
    if options.time_format is not None and not options.time_field:
        raise ConfigError("time-format has no meaning without a time-field")
    return {
        "window": window,
        "cumulate" if options.cumulate else "hop": None if hop == window else hop,
        "window_offset_ms": offset_ms,
        "grace_ms": grace_ms,
        "time_field": options.time_field or None,
        "time_format": options.time_format,
        "timezone": timezone,
    }


def _comparison(name: str, options: OverlapOptions, counters: dict[str, Counter]) -> Comparison:
    a = _side(f"{name}/a", options.a, options.a_group, counters)
    b = _side(f"{name}/b", options.b or options.a, options.b_group, counters)
    if options.b in (None, options.a) and not (options.b_earlier_by or options.a_group):
        raise ConfigError(
            "compare `a` with something: give b, a_group and b_group, or b_earlier_by"
        )
    zone = ["timezone"] if a.definition.window else []
    for setting in ("window", "hop", "cumulate", "window_offset_ms", *zone, "sketch"):
        if getattr(a.definition, setting) != getattr(b.definition, setting):
            raise ConfigError(f"both counters must have the same {setting.removesuffix('_ms')}")
    if len(a.definition.group_by) != len(b.definition.group_by):
        raise ConfigError("groups are compared one by one, so both sides need as many group fields")
    b = _paired_by_name(name, b, a.definition.group_by)
    if options.b_earlier_by is None:
        return Comparison(name, a, b)
    if a.definition.window is None:
        raise ConfigError("b_earlier_by has no meaning without a window")
    with _place("b_earlier_by"):
        hop = a.definition.cumulate or a.definition.hop or a.definition.window
        try:
            return Comparison(name, a, b, Calendar(options.b_earlier_by, hop, "UTC").span)
        except ConfigError:
            raise ConfigError(f"must be a whole multiple of {hop}") from None


def _paired_by_name(overlap: str, b: Counter, a_fields: tuple[str, ...]) -> Counter:
    """Side b, with the group fields that a also has in a's places, and the others in their order.

    A group's bytes choose its state partition, so another order takes a hidden counter.
    """
    others = iter(field for field in b.definition.group_by if field not in a_fields)
    order = tuple(field if field in b.definition.group_by else next(others) for field in a_fields)
    if order == b.definition.group_by:
        return b
    definition = msgspec.structs.replace(b.definition, group_by=order, keep_events=None)
    side = replace(b, name=f"{overlap}/b", definition=definition, published=False)
    warning = (
        f"the overlap {overlap!r} goes on pairing group fields by position, as it was stored, so "
        f"its figures mislead. Rename it and add --drop-counter {overlap} to pair them by name."
    )
    return _corrected(side, (b.former or b).definition, warning)


def _side(
    side_name: str, name: str, group: Mapping[str, object] | None, counters: dict[str, Counter]
) -> Counter:
    """A side with fixed group values is a hidden counter that has them as conditions.

    Its cells are then in the same state partitions as those of the other side.
    """
    if name not in counters:
        raise ConfigError(f"no counter {name!r}; {did_you_mean(name, counters)}")
    counter = counters[name]
    if not group:
        return counter
    own, where = counter.definition, set(counter.definition.where)
    for field, value in group.items():
        if field not in own.group_by:
            hint = did_you_mean(field, own.group_by) if own.group_by else "it has no groups"
            raise ConfigError(f"{name!r} is not grouped by {field!r}; {hint}")
        text = canonical_text(value)
        test = Condition(field, "in", False, frozenset([text]))
        test = test if text else Condition(field, "exists", negated=True)
        where.add(spelled(Predicate(Field(field), test)))
    others = tuple(field for field in own.group_by if field not in group)
    narrowed = partial(
        msgspec.structs.replace, group_by=others, where=tuple(sorted(where)), keep_events=None
    )
    former = counter.former and Former(narrowed(counter.former.definition), counter.former.warning)
    return replace(
        counter, name=side_name, definition=narrowed(own), published=False, former=former
    )

"""The counters, tried on the newest records of the input."""

import logging
from collections import Counter as Tally
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from confluent_kafka import Message

from bottomk.counting.cells.batch_router import BatchRouter, RoutedBatch, Sources
from bottomk.counting.cells.totals import Totals
from bottomk.counting.cells.watermarks import new_marks
from bottomk.counting.plan.calendar import BEFORE_ALL
from bottomk.counting.plan.counters import Counter, Plan
from bottomk.counting.results.records import iso_time
from bottomk.errors import ConfigError, SchemaLoss
from bottomk.kafka.cluster import Cluster, topic_places
from bottomk.kafka.fetching.python_client import ClientMessages
from bottomk.kafka.scanning import read_to_end, refuse, skip
from bottomk.records.batch import Column, Records
from bottomk.records.fields.evaluation import Scope
from bottomk.records.formats.recognition import FormatAdvice
from bottomk.records.messages import MessageDecoder
from bottomk.wall_clock import now_ms
from bottomk.worker.options import RunOptions
from bottomk.worker.startup.prepare import StartupState
from bottomk_kernels.core.jit import Flags, Ints
from bottomk_kernels.parsing.times import NO_TIME

log = logging.getLogger(__name__)

# Of each topic.
_RECORDS, _BYTES = 1000, 16 << 20
_LEAST_OF_A_PARTITION = 10
_EXAMPLES, _EXAMPLE_LENGTH = 3, 60


def try_counters(
    cluster: Cluster, options: RunOptions, startup: StartupState, decoder: MessageDecoder
) -> Iterator[str]:
    """The lines of a report. Raises if a new counter could count nothing."""
    plan, topics = startup.plan, list(startup.manifest.inputs)
    newest = cluster.retrying(
        lambda: [each for topic in topics for each in _newest(cluster, options, topic)]
    )
    if not newest:
        log.warning("the input holds no record, so the counters could not be tried")
        return
    messages = ClientMessages(newest, {topic: at for at, topic in enumerate(topics)})
    try:
        records = decoder.decode(messages)
    except SchemaLoss as loss:
        if not options.accept_loss:
            raise
        with loss.accepted():
            records = decoder.decode(messages)

    yield f"Of the newest {len(newest):,} records:"
    futile = []
    for counter in plan.counters:
        alone = replace(plan, counters=(counter,), comparisons=())
        routed = _route(BatchRouter(alone), alone, records, len(newest))
        yield from _report(counter, plan, records, routed)
        if routed.left_out.rejected and not any(each.counted for each in routed.totals):
            futile.append(counter.name)

    router, advice = BatchRouter(plan), FormatAdvice(options.formats.value)
    rejected = _route(router, plan, records, len(newest)).left_out.rejected
    advice.add(len(newest), [newest[row].value() for row in rejected])
    if warning := advice.take(1):
        log.warning("%s", warning)
    for warning in router.watch.check(1, startup.new_counters):
        log.warning("%s", warning)
    for name in filter(startup.new_counters.__contains__, futile):
        raise ConfigError(
            f"the new counter {name!r} rejects records and counts none. A worker would start, but "
            "would pass over such records for good; correct the options."
        )


def _newest(cluster: Cluster, options: RunOptions, topic: str) -> list[Message]:
    places = topic_places(cluster.require([topic]))
    starts, ends = cluster.starts(places), cluster.ends(places, stable=True)
    filled = [at for at in places if starts[at] < ends[at]]
    if not filled:
        return []
    share = max(_RECORDS // len(filled), _LEAST_OF_A_PARTITION)
    offsets = {at[1]: max(starts[at], ends[at] - share) for at in filled}
    on_damage = skip if options.accept_loss else refuse
    found, size = [], 0
    messages = read_to_end(cluster, topic, offsets, options.app.merge_group, on_damage)
    # A busy topic may never reach its end.
    for message in islice(messages, share * len(filled)):
        found.append(message)
        if (size := size + len(message)) > _BYTES:
            break
    return found


def _route(router: BatchRouter, plan: Plan, records: Records, size: int) -> RoutedBatch:
    """Each record is a source of its own, since a sample says nothing of what would be late."""
    marks = {clock.name: new_marks(size) for clock in plan.clocks}
    no_limit = {counter.name: np.full(size, BEFORE_ALL) for counter in plan.counters}
    return router.route(records, Sources(np.arange(size), marks, no_limit), now_ms())


def _report(counter: Counter, plan: Plan, records: Records, routed: RoutedBatch) -> Iterator[str]:
    totals = sum(routed.totals, Totals())
    others = sum(not (each.counted or each.skipped or each.rejected) for each in routed.totals)
    yield (
        f"  {counter.name}: {totals.counted:,} counted, {totals.skipped:,} skipped, "
        f"{totals.rejected:,} rejected" + f", {others:,} left out by --where" * bool(others)
    )
    for cause, times in Tally(routed.left_out.rejected.values()).most_common(_EXAMPLES):
        yield f"    {times:,} rejected: {cause}"
    counted = np.array([bool(each.counted) for each in routed.totals])
    yield from _examples(counter, plan, records, counted)


def _examples(counter: Counter, plan: Plan, records: Records, counted: Flags) -> Iterator[str]:
    own, expressions = counter.definition, counter.expressions
    whole = Scope(records, plan.hasher, now_ms(), lambda *_: None)
    events = whole.of_elements(expressions.element)
    for owners in records.record_rows, events.rows:
        counted = counted if owners is None else counted[owners]
    for condition in expressions.where:
        counted = counted & events.truth(condition).true
    if not (rows := np.flatnonzero(counted)).size:
        return
    for role, names, trees in (
        ("key", own.key, expressions.keys),
        ("group", own.group_by, expressions.groups),
    ):
        for name, tree in zip(names, trees, strict=True):
            yield f"    {role} {name}: {_listed(_values(events.column(tree), rows, role))}"
    if clock := counter.clock:
        timed = events.records_with(clock.field, expressions.time)
        times_ms = clock.read(timed, now_ms())[0][rows]
        if (times_ms := times_ms[times_ms != NO_TIME]).size:
            first, last = iso_time(int(times_ms.min())), iso_time(int(times_ms.max()))
            yield f"    time {own.time_field or 'from Kafka'}: {first} to {last}"


def _values(column: Column, rows: Ints, role: str) -> list[bytes]:
    column = column.take(rows)
    values = column.texts.tolist() + (column.arrays.item_texts.tolist() if column.arrays else [])
    # A missing value is a group, but no key.
    return [value for value in values if value or role == "group"]


def _listed(values: Iterable[bytes]) -> str:
    tally = Tally(values)
    texts = [value.decode(errors="backslashreplace") for value, _ in tally.most_common(_EXAMPLES)]
    shown = ", ".join(repr(text[:_EXAMPLE_LENGTH]) if text else "null" for text in texts)
    return shown + f" and {len(tally) - len(texts):,} more" * (len(tally) > len(texts))

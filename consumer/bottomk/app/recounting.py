"""Counts what an app's input topics still hold, from outside its groups."""

import ast
import re
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from confluent_kafka import Message

from bottomk.app.names import App
from bottomk.counting.cells.events import record_ids
from bottomk.counting.plan.counters import Plan
from bottomk.counting.stages.offline import OfflineCount
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.transfer.backfill import InputEnds
from bottomk.kafka.cluster import Cluster, topic_places
from bottomk.kafka.fetching.python_client import ClientMessages
from bottomk.kafka.scanning import from_beginning, read_to_end
from bottomk.records.formats.decoders import Formats
from bottomk.records.messages import MessageDecoder
from bottomk.wall_clock import now_ms
from bottomk_kernels.core.jit import Words

_STORED_CSV = re.compile(r"csv with columns (.*) between ('.+?'|\"'\")(?:, with --quote (.+))?")
_BATCH_RECORDS, _BATCH_BYTES = 20_000, 16 << 20


def stored_formats(manifest: Manifest, registry: dict[str, str], schema: str | None) -> Formats:
    """The reverse of `Formats.stored`."""
    name, columns, delimiter, quote = manifest.value_format, tuple[str, ...](), ",", '"'
    if match := _STORED_CSV.fullmatch(name):
        name, columns, delimiter = "csv", tuple(match[1].split(",")), ast.literal_eval(match[2])
        quote = {None: '"', "none": ""}.get(match[3], match[3])
    return Formats(
        name, manifest.key_format, registry, columns, delimiter, schema, manifest.is_legacy, quote
    )


def input_ends(cluster: Cluster, manifest: Manifest) -> InputEnds:
    topics = cluster.require(list(manifest.inputs))
    ends = cluster.retrying(lambda: cluster.ends(topic_places(topics), stable=True))
    return {
        name: tuple(ends[name, number] for number in range(topic.partitions))
        for name, topic in topics.items()
    }


def recount(
    cluster: Cluster,
    app: App,
    plan: Plan,
    formats: Formats,
    ends: InputEnds,
    tally: OfflineCount,
    warn: Callable[[str], None],
) -> None:
    needs_timestamps = any(clock.field is None for clock in plan.clocks)
    decoder, has_warned = MessageDecoder(formats, plan.fields, needs_timestamps), False
    for topic, own in ends.items():
        for batch in _batches(cluster, app, topic, dict(enumerate(own))):
            ids = _ids_of(batch, topic, len(own)) if plan.keeps_events else None
            causes = tally.add(decoder.decode(ClientMessages(batch, {topic: 0})), now_ms(), ids)
            if causes and not has_warned:
                first, has_warned = batch[row := min(causes)], True
                place = f"{topic}[{first.partition()}] offset {first.offset()}"
                warn(f"the record at {place} was rejected: {causes[row]}")
    for warning in tally.watch.check(1, list(tally.stores)):
        warn(warning)


def _ids_of(batch: list[Message], topic: str, partitions: int) -> Words:
    """Those that a worker gives, so that an event which it has kept is not kept twice."""
    numbers, offsets = np.array([(each.partition(), each.offset()) for each in batch]).T
    return record_ids([f"{topic}[{number}]" for number in range(partitions)], numbers, offsets)


def _batches(
    cluster: Cluster, app: App, topic: str, ends: Mapping[int, int]
) -> Iterator[list[Message]]:
    unfinished, batch, size = {at for at, end in ends.items() if end}, list[Message](), 0
    offsets = from_beginning(unfinished)
    for message in read_to_end(cluster, topic, offsets, app.merge_group) if offsets else ():
        partition, offset = message.partition() or 0, message.offset() or 0
        if offset < ends[partition]:
            batch.append(message)
            size += len(message)
        if len(batch) == _BATCH_RECORDS or size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
        # A busy topic may never be read to its current end.
        if offset + 1 >= ends[partition]:
            unfinished.discard(partition)
            if not unfinished:
                break
    if batch:
        yield batch

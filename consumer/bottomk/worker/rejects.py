"""What becomes of a rejected or dropped record: a line in the log, and perhaps a dead letter."""

import heapq
import logging
import time
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from itertools import repeat

import numpy as np

from bottomk.counting.cells.batch_router import LeftOut
from bottomk.counting.stages.count_stage import Origins
from bottomk.kafka.publisher import Outgoing, Publisher
from bottomk.records.formats.recognition import FormatAdvice
from bottomk.records.payloads import Messages, Payloads
from bottomk.worker.options import RunOptions

log = logging.getLogger(__name__)

_LINES, _PER_SECONDS = 10, 30
_RECORDS_FOR_ADVICE = 100
# The timestamp goes in a header: it may be the very thing that a broker would refuse.
_HEADERS = [f"bottomk.{name}" for name in ("topic", "partition", "offset", "cause", "timestamp")]
_Headers = list[tuple[str, bytes | None]]
# Takes a row and its cause, and gives its topic, partition, offset and cause by name.
_OriginOf = Callable[[int, object], dict[str, object]]


class _RateLimitedLog:
    def __init__(self, event: str) -> None:
        self._event = event
        self._period_start, self._in_period = time.monotonic(), 0

    def add(self, origin_of: _OriginOf, causes: Mapping[int, object]) -> None:
        if time.monotonic() - self._period_start > _PER_SECONDS:
            self.end_period()
        for row in heapq.nsmallest(max(_LINES - self._in_period, 0), causes):
            origin = origin_of(row, causes[row])
            line = "{} {topic}[{partition}] offset {offset}: {cause}".format(self._event, **origin)
            log.warning(line, extra={"event": self._event, **origin})
        self._in_period += len(causes)

    def end_period(self) -> None:
        if self._in_period > _LINES:
            log.warning("%s %s more records", self._event, f"{self._in_period - _LINES:,}")
        self._period_start, self._in_period = time.monotonic(), 0


class Rejects:
    def __init__(self, publisher: Publisher, options: RunOptions) -> None:
        self._publisher, self._topic = publisher, options.dead_letter
        self._advice = FormatAdvice(options.formats.value)
        self._rejected, self._dropped = _RateLimitedLog("rejected"), _RateLimitedLog("dropped")

    def add(self, messages: Messages, origins: Origins, left_out: LeftOut) -> None:
        topics = cache(messages.topics)

        def origin_of(row: int, cause: object) -> dict[str, object]:
            return {
                "topic": topics().names[topics().numbers[row]],
                "partition": origins.partitions[origins.sources[row]].number,
                "offset": origins.offset_of(row),
                "cause": str(cause),
            }

        self._rejected.add(origin_of, left_out.rejected)
        self._dropped.add(origin_of, left_out.dropped)
        rejected = np.fromiter(left_out.rejected, np.int64, len(left_out.rejected))
        self._advice.add(len(messages), messages.values().take(rejected))
        self._advise(_RECORDS_FOR_ADVICE)
        if self._topic and (causes := {**left_out.dropped, **left_out.rejected}):
            self._send(self._topic, messages, origins, causes)

    def _send(
        self, topic: str, messages: Messages, origins: Origins, causes: Mapping[int, object]
    ) -> None:
        """The headers are made a column at a time, since every record may be a dead letter."""
        rows = sorted(causes)
        picked = messages.take(np.array(rows))
        names, numbers = picked.topics()
        partitions = _numerals(each.number for each in origins.partitions)
        spelled = {cause: str(cause).encode() for cause in set(causes.values())}
        columns = (
            map([name.encode() for name in names].__getitem__, numbers.tolist()),
            map(partitions.__getitem__, origins.sources[rows].tolist()),
            _numerals(map(origins.offset_of, rows)),
            [spelled[causes[row]] for row in rows],
            _numerals(picked.timestamps_ms().tolist()),
        )
        named = (zip(repeat(name), each) for name, each in zip(_HEADERS, columns, strict=True))
        ours = zip(*named, strict=True)
        parts = _with_nulls(picked.values()), _with_nulls(picked.keys()), picked.headers(), ours
        for value, key, own, added in zip(*parts, strict=True):
            headers = [*own, *added] if own else list(added)
            shrink = partial(_cut, topic, value, key, headers)
            self._publisher.send(Outgoing(topic, value, key, -1, headers, shrink))

    def _advise(self, min_records: int) -> None:
        if advice := self._advice.take(min_records):
            log.warning("%s", advice)

    def close(self) -> None:
        self._rejected.end_period()
        self._dropped.end_period()
        self._advise(1)


def _with_nulls(payloads: Payloads) -> list[bytes | None]:
    listed: list[bytes | None] = list(payloads)
    for row in payloads.nulls.tolist():
        listed[row] = None
    return listed


def _numerals(numbers: Iterable[int]) -> list[bytes]:
    return [b"%d" % number for number in numbers]


def _cut(
    topic: str, value: bytes | None, key: bytes | None, headers: _Headers, limit: int | None = None
) -> Outgoing:
    """A dead letter whose key, value and own headers are each cut to `limit`, or to half."""
    own, ours = headers[: -len(_HEADERS)], headers[-len(_HEADERS) :]
    own_bytes = sum(len(name) + len(content or b"") for name, content in own)
    if limit is None:
        limit = (len(value or b"") + len(key or b"") + own_bytes) // 2
    note = ("bottomk.truncated", b"%d" % len(value or b""))
    return Outgoing(
        topic,
        value and value[:limit],
        key and key[:limit],
        headers=[*(own if own_bytes <= limit else []), *ours, note],
        shrink=partial(_cut, topic, value, key, headers, limit // 2) if limit else None,
    )

"""What becomes of a rejected or dropped record: a line in the log, and perhaps a dead letter."""

import heapq
import logging
import time
from collections.abc import Mapping, Sequence
from functools import partial

from confluent_kafka import Message

from bottomk.counting.cells.batch_router import LeftOut
from bottomk.kafka.publisher import Outgoing, Publisher
from bottomk.kafka.scanning import headers_of
from bottomk.records.formats.recognition import FormatAdvice
from bottomk.worker.options import RunOptions

log = logging.getLogger(__name__)

_LINES, _PER_SECONDS = 10, 30
_RECORDS_FOR_ADVICE = 100


class _RateLimitedLog:
    def __init__(self, event: str) -> None:
        self._event = event
        self._period_start, self._in_period = time.monotonic(), 0

    def add(self, messages: Sequence[Message], causes: Mapping[int, object]) -> None:
        if time.monotonic() - self._period_start > _PER_SECONDS:
            self.end_period()
        for row in heapq.nsmallest(max(_LINES - self._in_period, 0), causes):
            origin = _origin(messages[row], causes[row])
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

    def add(self, messages: Sequence[Message], left_out: LeftOut) -> None:
        self._rejected.add(messages, left_out.rejected)
        self._dropped.add(messages, left_out.dropped)
        self._advice.add(len(messages), [messages[row].value() for row in left_out.rejected])
        self._advise(_RECORDS_FOR_ADVICE)
        if self._topic:
            causes: dict[int, object] = {**left_out.dropped, **left_out.rejected}
            for row in sorted(causes):
                self._send(self._topic, messages[row], causes[row])

    def _advise(self, min_records: int) -> None:
        if advice := self._advice.take(min_records):
            log.warning("%s", advice)

    def close(self) -> None:
        self._rejected.end_period()
        self._dropped.end_period()
        self._advise(1)

    def _send(self, topic: str, message: Message, cause: object) -> None:
        # The timestamp goes in a header: it may be the very thing that a broker would refuse.
        origin = _origin(message, cause) | {"timestamp": message.timestamp()[1]}
        ours = [(f"bottomk.{name}", str(value).encode()) for name, value in origin.items()]
        whole = Outgoing(topic, message.value(), message.key(), -1, headers_of(message) or [])
        self._publisher.send(_dead_letter(whole, ours, None))


def _dead_letter(whole: Outgoing, ours: list[tuple[str, bytes]], limit: int | None) -> Outgoing:
    """With a `limit`, the key, the value and the record's own headers are each cut to that size."""
    headers = whole.headers or []
    header_bytes = sum(len(name) + len(value or b"") for name, value in headers)
    next_limit = (whole.size + header_bytes if limit is None else limit) // 2
    shrink = partial(_dead_letter, whole, ours, next_limit) if limit != 0 else None
    if limit is None:
        return whole._replace(headers=[*headers, *ours], shrink=shrink)
    note = ("bottomk.truncated", str(len(whole.value or b"")).encode())
    return whole._replace(
        value=whole.value and whole.value[:limit],
        key=whole.key and whole.key[:limit],
        headers=[*(headers if header_bytes <= limit else []), *ours, note],
        shrink=shrink,
    )


def _origin(message: Message, cause: object) -> dict[str, object]:
    place = {"topic": message.topic(), "partition": message.partition(), "offset": message.offset()}
    return {**place, "cause": str(cause)}

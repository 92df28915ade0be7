"""What becomes of a rejected or dropped record: a line in the log, and perhaps a dead letter."""

import heapq
import logging
import time
from collections.abc import Callable, Mapping
from functools import cache, partial

from bottomk.counting.cells.batch_router import LeftOut
from bottomk.counting.stages.count_stage import Origins
from bottomk.kafka.publisher import Outgoing, Publisher
from bottomk.records.formats.recognition import FormatAdvice
from bottomk.records.payloads import Messages
from bottomk.worker.options import RunOptions

log = logging.getLogger(__name__)

_LINES, _PER_SECONDS = 10, 30
_RECORDS_FOR_ADVICE = 100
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
        values = messages.values()
        self._advice.add(len(messages), [values[row] for row in left_out.rejected])
        self._advise(_RECORDS_FOR_ADVICE)
        causes: dict[int, object] = {**left_out.dropped, **left_out.rejected}
        if not (self._topic and causes):
            return
        keys, headers, times_ms = messages.keys(), messages.headers(), messages.timestamps_ms()
        for row in sorted(causes):
            # The timestamp goes in a header: it may be the very thing that a broker would refuse.
            origin = origin_of(row, causes[row]) | {"timestamp": times_ms[row]}
            ours = [(f"bottomk.{name}", str(value).encode()) for name, value in origin.items()]
            own = list(headers[row] or ())
            whole = Outgoing(self._topic, values.nullable(row), keys.nullable(row), -1, own)
            self._publisher.send(_dead_letter(whole, ours, None))

    def _advise(self, min_records: int) -> None:
        if advice := self._advice.take(min_records):
            log.warning("%s", advice)

    def close(self) -> None:
        self._rejected.end_period()
        self._dropped.end_period()
        self._advise(1)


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

"""What becomes of a rejected record: a line in the log, and a dead letter if asked for."""

import logging
import time
from collections.abc import Mapping, Sequence

from confluent_kafka import Message

from bottomk.kafka.publisher import Publisher
from bottomk.worker.batches import headers_of

log = logging.getLogger(__name__)

_LINES, _PER_SECONDS = 10, 30


class Rejects:
    def __init__(self, publisher: Publisher, dead_letter_topic: str | None) -> None:
        self._publisher, self._topic = publisher, dead_letter_topic
        self._period_start, self._in_period = time.monotonic(), 0

    def add(self, messages: Sequence[Message], causes: Mapping[int, str]) -> None:
        if time.monotonic() - self._period_start > _PER_SECONDS:
            self.end_period()
        for row in sorted(causes):
            self._in_period += 1
            if self._in_period <= _LINES:
                origin = _origin(messages[row], causes[row])
                line = "rejected {topic}[{partition}] offset {offset}: {cause}".format(**origin)
                log.warning(line, extra={"event": "rejected", **origin})
            if self._topic:
                self._send(self._topic, messages[row], causes[row])

    def end_period(self) -> None:
        if self._in_period > _LINES:
            log.warning("rejected %s more records", f"{self._in_period - _LINES:,}")
        self._period_start, self._in_period = time.monotonic(), 0

    def _send(self, topic: str, message: Message, cause: str) -> None:
        # The timestamp goes in a header: it may be the very thing that a broker would refuse.
        origin = _origin(message, cause) | {"timestamp": message.timestamp()[1]}
        ours = [(f"bottomk.{name}", str(value).encode()) for name, value in origin.items()]
        headers = [*(headers_of(message) or ()), *ours]
        self._publisher.send(topic, message.value(), message.key(), headers=headers)


def _origin(message: Message, cause: str) -> dict[str, object]:
    place = {"topic": message.topic(), "partition": message.partition(), "offset": message.offset()}
    return {**place, "cause": str(cause)}

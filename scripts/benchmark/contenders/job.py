"""What the Python broker peers share: their arguments, client code and clock."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple, Self

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

# By default librdkafka waits a second each time that its queue has been full.
FAST_FETCH = {"fetch.queue.backoff.ms": 5, "fetch.wait.max.ms": 10}


class Job(NamedTuple):
    """Count `user` in the first `records` records. An empty group or a zero window means none."""

    bootstrap: str
    topic: str
    output: str
    app_id: str
    records: int
    format: str
    group_by: str
    window_ms: int

    @classmethod
    def from_command_line(cls) -> Self:
        bootstrap, topic, output, app_id, records, format, group_by, window_ms = sys.argv[1:]
        return cls(bootstrap, topic, output, app_id, int(records), format, group_by, int(window_ms))


def read_to_end(bootstrap: str, topic: str) -> Iterator[tuple[bytes, bytes]]:
    """The keys and values of a topic that has one partition, without its tombstones."""
    settings = {"bootstrap.servers": bootstrap, "group.id": topic, "enable.partition.eof": True}
    with closing(Consumer({**settings, "enable.auto.commit": False, **FAST_FETCH})) as consumer:
        consumer.assign([TopicPartition(topic, 0, 0)])
        while (record := consumer.poll(60)) is not None:
            if (error := record.error()) is not None:
                if error.code() == KafkaError._PARTITION_EOF:
                    return
                raise KafkaException(error)
            if value := record.value():
                yield record.key() or b"", value
    raise TimeoutError(f"the end of {topic} was not reached")


class Stopwatch:
    """Made at the first record, and read at the last publication, as bottomk does."""

    def __init__(self) -> None:
        self._began, self._began_cpu = time.perf_counter(), time.process_time()

    def report(self, records: int) -> None:
        finished = {
            "event": "finished",
            "records": records,
            "seconds": time.perf_counter() - self._began,
            "cpu_seconds": time.process_time() - self._began_cpu,
        }
        print(json.dumps(finished), file=sys.stderr)

"""Kafka's clients in memory, under a clock that moves only when the worker waits or writes.

All of a worker runs on these, down to its members, fetcher and publisher. A test's script takes a
turn before each poll, and can rebalance a group or make requests fail. What the real clients do is
tested on the real broker.
"""

import time
import zlib
from collections import defaultdict, deque
from functools import partial

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from bottomk.kafka import cluster, publisher
from bottomk.kafka.admin_requests import EARLIEST, Topic
from bottomk.kafka.commits import Committed
from bottomk.kafka.errors import Unavailable

START_MS = 1_767_225_600_000


def _places(partitions):
    return [(at.topic, at.partition) for at in partitions]


class FakeKafka:
    def __init__(self, monkeypatch):
        self.now_s, self.write_s = 1.0, 0.0
        self.topics, self.starts = {}, defaultdict(int)
        # By place, the offsets of each batch that fails its CRC.
        self.damaged = defaultdict(list)
        self.commits, self.members = defaultdict(dict), {}
        self.is_down, self.refusing = False, set()
        # Each commit and acknowledged write, in order, with its group or topic.
        self.history = []
        self.before_poll = lambda group: None
        monkeypatch.setattr(cluster, "AdminProcess", lambda *_: _Admin(self))
        monkeypatch.setattr(cluster, "Consumer", partial(_Consumer, self))
        monkeypatch.setattr(publisher, "Producer", partial(_Producer, self))
        monkeypatch.setattr(time, "monotonic", lambda: self.now_s)
        monkeypatch.setattr(time, "time_ns", lambda: START_MS * 10**6 + int(self.now_s * 1e9))
        monkeypatch.setattr(time, "sleep", self.sleep)

    def sleep(self, seconds):
        self.now_s += seconds
        self.before_poll(None)

    def create(self, topic, partitions):
        self.topics.setdefault(topic, [[] for _ in range(partitions)])

    def append(self, topic, partition, value, key=None, headers=None):
        log = self.topics[topic][partition]
        stamp = 1, time.time_ns() // 10**6
        log.append(Message(topic, partition, len(log), key, value, headers, timestamp=stamp))

    def end(self, place):
        return len(self.topics[place[0]][place[1]])


class _Admin:
    def __init__(self, kafka):
        self._kafka = kafka

    def call(self, request, *arguments):
        if self._kafka.is_down:
            raise Unavailable("no broker answers")
        return getattr(self, request.__name__)(*arguments)

    def cluster_id(self, _timeout_s):
        return "fake"

    def describe(self, names):
        topics = self._kafka.topics
        return {name: Topic(f"id-{name}", len(topics[name])) for name in names if name in topics}

    def create_topic(self, name, partitions, _config):
        self._kafka.create(name, max(partitions, 1))

    def topic_setting(self, _name, _setting):
        return "compact"

    def offsets(self, places, time_ms, _stable):
        kafka = self._kafka
        return {at: kafka.starts[at] if time_ms == EARLIEST else kafka.end(at) for at in places}

    def commits(self, group, places):
        return {at: each for at, each in self._kafka.commits[group].items() if at in places}

    def members(self, group):
        return int(group in self._kafka.members)


class _Producer:
    """A record reaches its topic only when the producer is flushed."""

    def __init__(self, kafka, _config):
        self._kafka, self._unsent = kafka, deque()

    def produce(self, topic, value, key, partition, _callback, _on_delivery, _time, headers):
        self._kafka.now_s += self._kafka.write_s
        if partition < 0:
            partition = zlib.crc32(key or b"") % len(self._kafka.topics[topic])
        self._unsent.append((topic, partition, value, key, headers))

    def poll(self, _timeout_s):
        pass

    def flush(self, timeout_s):
        if self._kafka.is_down:
            self._kafka.sleep(timeout_s)
        while self._unsent and not self._kafka.is_down:
            self._kafka.history.append(("write", self._unsent[0][0]))
            self._kafka.append(*self._unsent.popleft())
        return len(self._unsent)


class _Consumer:
    """It reads each partition to its end before the next, which is as unfair as a client can be."""

    def __init__(self, kafka, config):
        self._kafka, self._group = kafka, config["group.id"]
        self.positions, self.paused = {}, set()
        self._told_end, self._rebalances, self._callbacks = {}, deque(), {}

    def subscribe(self, topics, **callbacks):
        self._kafka.members[self._group], self._callbacks = self, callbacks
        for topic in topics:
            self.rebalance("assign", topic, range(len(self._kafka.topics[topic])))

    def rebalance(self, kind, topic, numbers):
        """The next poll assigns these partitions, or has them revoked or lost."""
        self._rebalances.append((kind, [TopicPartition(topic, each) for each in numbers]))

    def incremental_assign(self, partitions):
        for at, place in zip(partitions, _places(partitions), strict=True):
            assert place not in self.positions
            self.positions[place] = at.offset if at.offset >= 0 else self._kafka.starts[place]
            self._told_end.pop(place, None)

    def incremental_unassign(self, partitions):
        for place in _places(partitions):
            del self.positions[place]

    def assign(self, partitions):
        self.positions.clear()
        self.incremental_assign(partitions)

    def pause(self, partitions):
        self.paused.update(_places(partitions))

    def resume(self, partitions):
        self.paused.difference_update(_places(partitions))

    def consume(self, records, timeout_s):
        self._kafka.now_s += 1e-4
        self._kafka.before_poll(self._group if self._callbacks else None)
        while self._rebalances:
            kind, partitions = self._rebalances.popleft()
            self._callbacks[f"on_{kind}"](self, partitions)
            if kind != "assign":
                self.incremental_unassign(partitions)
        messages = []
        for place in sorted(self.positions.keys() - self.paused):
            while len(messages) < records and (message := self._next(place)) is not None:
                messages.append(message)
                if message.error():
                    break
        if len(messages) < records:
            self._kafka.now_s += timeout_s
        return messages

    def _next(self, place):
        kafka, offset = self._kafka, self.positions[place]

        def event(code, at=offset):
            return Message(*place, at, error=KafkaError(code))

        if kafka.is_down:
            return None
        if not kafka.starts[place] <= offset <= kafka.end(place):
            return event(KafkaError._AUTO_OFFSET_RESET)
        for batch in kafka.damaged[place]:
            if offset in batch:
                return event(KafkaError._BAD_MSG, batch.start)
        if offset < kafka.end(place):
            self.positions[place] += 1
            return kafka.topics[place[0]][place[1]][offset]
        if self._told_end.get(place) == offset:
            return None
        self._told_end[place] = offset
        return event(KafkaError._PARTITION_EOF)

    def poll(self, timeout_s):
        return next(iter(self.consume(1, timeout_s)), None)

    def commit(self, offsets, asynchronous):
        kafka = self._kafka
        if kafka.is_down or self._group in kafka.refusing:
            raise KafkaException(KafkaError(KafkaError.REBALANCE_IN_PROGRESS))
        kafka.history.append(("commit", self._group))
        for at in offsets:
            kafka.commits[self._group][at.topic, at.partition] = Committed(at.offset, at.metadata)
        return offsets

    def committed(self, partitions, _timeout_s):
        commits = self._kafka.commits[self._group]
        return [TopicPartition(*at, *commits[at]) for at in _places(partitions) if at in commits]

    def get_watermark_offsets(self, at, cached):
        return self._kafka.starts[at.topic, at.partition], self._kafka.end((at.topic, at.partition))

    def list_topics(self, _topic, _timeout_s):
        pass

    def close(self):
        if self._callbacks:
            del self._kafka.members[self._group]

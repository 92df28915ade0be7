"""Both fetchers keep one contract, on the real broker."""

import logging
import time
from contextlib import closing

import numpy as np
import pytest
from confluent_kafka import KafkaError, Producer, TopicPartition

from bottomk.kafka.cluster import Cluster
from bottomk.kafka.errors import OFFSET_GONE
from bottomk.kafka.fetching import native, python_client
from bottomk.kafka.fetching.choice import choose_fetcher
from bottomk.kafka.fetching.fetcher import FULL_BYTES, MAX_RECORDS
from bottomk.kafka.fetching.python_client import PythonFetcher
from bottomk.kafka.member import Member
from bottomk.kafka.settings import ClientSettings
from scripts.rig import Record


class Reader:
    """A group member that reads each partition that it is given from one offset."""

    def __init__(self, kafka, kind, topics, offset=0, group=None):
        self.offset, self.held, self.records, self.events = offset, set(), [], []
        group = group or f"group-{topics[0]}"
        self.member = Member(kafka.cluster, group, topics, self._assign, self._revoke, self._revoke)
        self.fetcher = choose_fetcher(kafka.cluster, group, kind)(self.member)
        assert isinstance(self.fetcher, native.NativeFetcher) == (kind == "native")

    def _assign(self, partitions):
        for at in partitions:
            at.offset = self.offset
        self.fetcher.assign(partitions)
        self.held |= {at.partition for at in partitions}

    def _revoke(self, partitions):
        self.fetcher.unassign(partitions)
        self.held -= {at.partition for at in partitions}

    def poll(self, size=100):
        messages, partitions, offset_of, events = self.fetcher.poll(size, 0.02)
        values, keys, named = messages.values(), messages.keys(), messages.header("h")
        assert values.joined().tobytes() == b"".join(values)
        topics, times, headers = (
            messages.topics().tolist(),
            messages.timestamps_ms(),
            messages.headers(),
        )
        self.events += events
        polled = [
            {
                "place": (topics[row], partitions[row], offset_of(row)),
                "parts": (values.nullable(row), keys.nullable(row), times[row], headers[row]),
                "h": named.nullable(row),
            }
            for row in range(len(messages))
        ]
        rows = np.arange(len(messages)).repeat(2)[::-3]
        taken = messages.take(rows)
        assert list(taken.values()) == list(values.take(rows))
        assert list(taken.header("h")) == list(named.take(rows))
        assert taken.timestamps_ms().tolist() == times[rows].tolist()
        self.records += polled
        return polled

    def poll_until(self, condition, size=100):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline
            self.poll(size)

    def has_ended(self, partitions):
        return (
            sum(each.error.code() == KafkaError._PARTITION_EOF for each in self.events)
            >= partitions
        )

    def close(self):
        self.fetcher.close()
        self.member.close()


@pytest.fixture(params=["native", "python"])
def kind(request):
    return request.param


def test_every_part_of_a_record_arrives_as_it_was_written(kafka, kind):
    sent = [
        Record(b"value", b"key", 0, 1000, [("h", b"first"), ("é", b""), ("h", b"last")]),
        Record(b"", b"", 0, 2000, [("h", None)]),
        Record(None, None, 0, 3000),
        Record(b"\0\n" * 100_000, None, 0, 4000, [("h", b"")]),
    ]
    topics = [kafka.new_topic(1), kafka.new_topic(1)]
    for topic in topics:
        kafka.produce(topic, sent)
    with closing(Reader(kafka, kind, topics)) as reader:
        reader.poll_until(lambda: reader.has_ended(2))
    for topic in topics:
        own = [each for each in reader.records if each["place"][0] == topic]
        assert [each["place"] for each in own] == [(topic, 0, offset) for offset in range(4)]
        assert [each["parts"] for each in own] == [
            (each.value, each.key, each.timestamp, each.headers) for each in sent
        ]
        assert [each["h"] for each in own] == [b"last", None, None, b""]
    assert sorted(each[1:] for each in reader.events) == sorted((each, 0, 4) for each in topics)


def test_a_paused_partition_gives_nothing_and_resumes_where_it_was(kafka, kind):
    topic = kafka.new_topic(1)
    kafka.produce(topic, range(1000))
    with closing(Reader(kafka, kind, [topic], offset=10)) as reader:
        reader.poll_until(lambda: reader.records, size=3)
        reader.fetcher.pause([TopicPartition(topic, 0)])
        assert not any(reader.poll() for _ in range(10))
        reader.fetcher.resume([TopicPartition(topic, 0)])
        reader.poll_until(lambda: reader.has_ended(1))
    assert [each["place"][2] for each in reader.records] == list(range(10, 1000))


def test_what_was_fetched_ahead_goes_with_a_revoked_partition(kafka, kind):
    topic = kafka.new_topic(2)
    kafka.produce(topic, range(100_000))
    with closing(Reader(kafka, kind, [topic])) as first:
        first.poll_until(lambda: first.records, size=1)
        with closing(Reader(kafka, kind, [topic])) as second:
            first.poll_until(lambda: second.poll(1) and len(first.held) == 1, size=1)
            first.records.clear()
            first.poll_until(lambda: len(first.records) > 2000, size=1000)
            assert {each["place"][1] for each in first.records} == first.held
            (moved,) = second.held
        first.offset, first.records = 7, []
        first.poll_until(lambda: moved in (each["place"][1] for each in first.records), size=500)
    assert next(each["place"] for each in first.records if each["place"][1] == moved)[2] == 7


def test_an_offset_that_is_gone_is_an_event_and_not_a_jump(kafka, kind):
    topic = kafka.new_topic(1)
    kafka.produce(topic, range(3))
    with closing(Reader(kafka, kind, [topic], offset=50)) as reader:
        reader.poll_until(lambda: reader.events)
    assert reader.events[0].error.code() in OFFSET_GONE
    assert (reader.events[0][1:3], reader.records) == ((topic, 0), [])


@pytest.mark.parametrize("part", ["key", "value"])
def test_a_batch_is_bounded_by_its_unpacked_bytes(kafka, kind, part):
    topic, large = kafka.new_topic(1), bytes(200_000)
    producer = Producer(kafka.config | {"compression.type": "zstd"})
    for content in [b"small"] * 1000 + [large] * 500:
        producer.produce(topic, **{part: content})
    assert producer.flush(30) == 0
    sizes, count, deadline = [], 0, time.monotonic() + 60
    with closing(Reader(kafka, kind, [topic])) as reader:
        while count < 1500 and time.monotonic() < deadline:
            messages = reader.fetcher.poll(MAX_RECORDS, 0.2).messages
            sizes.append(messages.keys().lengths.sum() + messages.values().lengths.sum())
            count += len(messages)
    assert sum(sizes) == 5000 + 500 * len(large)
    step = (native if kind == "native" else python_client).STEP_RECORDS
    assert max(sizes) < FULL_BYTES + step * len(large)
    # Once large records have been seen, the steps are short.
    assert sizes[-2] < 2 * FULL_BYTES + len(large)


def test_a_seek_forgets_what_was_fetched_ahead(kafka, kind):
    topic = kafka.new_topic(1)
    kafka.produce(topic, range(1000))
    with closing(Reader(kafka, kind, [topic])) as reader:
        reader.poll_until(lambda: reader.records, size=1)
        reader.fetcher.seek(TopicPartition(topic, 0, 990))
        reader.poll_until(lambda: reader.has_ended(1))
    assert [each["place"][2] for each in reader.records] == [0, *range(990, 1000)]


def test_a_seek_leaves_a_partition_paused(kafka, kind):
    topic = kafka.new_topic(1)
    kafka.produce(topic, range(100))
    with closing(Reader(kafka, kind, [topic])) as reader:
        reader.poll_until(lambda: len(reader.records) == 100)
        for toggles in 1, 2:
            reader.records.clear()
            reader.fetcher.pause([TopicPartition(topic, 0)])
            reader.fetcher.seek(TopicPartition(topic, 0, 40))
            assert not any(reader.poll() for _ in range(5))
            for _ in range(toggles):
                reader.fetcher.pause([TopicPartition(topic, 0)])
                reader.fetcher.resume([TopicPartition(topic, 0)])
            reader.poll_until(lambda: len(reader.records) >= 60)
            assert [each["place"][2] for each in reader.records] == list(range(40, 100))


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ("sasl.oauthbearer.metadata.authentication.type=aws_iam", "aws_iam needs a Python"),
        ("on_commit=anything", "does not take the setting on_commit"),
    ],
)
def test_a_setting_of_the_python_client_rules_out_the_native_fetcher(setting, reason):
    # No client is made here: one with aws_iam would look for credentials.
    settings = ClientSettings("kafka:1", dict([setting.split("=")]))
    assert reason in native.obstacle(settings.for_consumer("group"))
    assert native.obstacle(ClientSettings("kafka:1").for_consumer("group")) is None


def test_a_native_batch_refuses_to_be_read_once_it_is_freed(kafka):
    with closing(Reader(kafka, "native", [kafka.new_topic(1)])) as reader:
        messages = reader.fetcher.poll(1, 0).messages
        values = messages.values()
        reader.poll()
        for read in messages.keys, values.joined, lambda: values.texts:
            with pytest.raises(RuntimeError, match="freed"):
                read()


def test_the_python_client_takes_over_and_the_log_says_why(kafka, caplog, monkeypatch):
    def missing():
        raise OSError("no such symbol")

    caplog.set_level(logging.INFO, "bottomk")
    monkeypatch.setattr(logging.getLogger("bottomk"), "propagate", True)
    debugging = Cluster(ClientSettings(kafka.bootstrap, {"debug": "conf"}))
    assert choose_fetcher(debugging, "group", "native") is PythonFetcher
    assert "debug log needs a Python callback" in caplog.text
    monkeypatch.setattr(native, "library", missing)
    assert choose_fetcher(kafka.cluster, "group", "native") is PythonFetcher
    assert "no such symbol" in caplog.text

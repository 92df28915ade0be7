"""A byte that changes in a broker's log segment is a loss, to every reader."""

import json
import struct

import pytest
from confluent_kafka import Producer

from bottomk.errors import LossError
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.scanning import from_beginning, read_to_end
from bottomk.kafka.settings import ClientSettings
from scripts.rig import App, bottomk, wait_for
from tests.support.streams import USER, users

# Places in a batch, counted from its start or from its end.
LENGTH, MAGIC, CODEC, LAST_VALUE = 8, 16, 22, -4


def write_batches(kafka, topic, sizes, codec="none"):
    settings = {"linger.ms": 60_000, "compression.type": codec}
    producer, first = Producer(kafka.config | settings), 0
    producer.list_topics(topic, 30)
    for size in sizes:
        for user in range(first, first + size):
            producer.produce(topic, b'{"user": "u%04d"}' % user, partition=0)
        assert producer.flush(30) == 0
        first += size


def change_byte(broker, topic, batch, place=LAST_VALUE, partition=0, bits=0x40):
    """Returns the offsets of the batch."""
    (path,) = (broker.directory / "data" / f"{topic}-{partition}").glob("*.log")
    data, spans = path.read_bytes(), [range(0)]
    while (start := spans[-1].stop) < len(data):
        spans.append(range(start, start + 12 + struct.unpack_from(">i", data, start + 8)[0]))
    span = spans[1:][batch]
    with path.open("r+b") as segment:
        segment.seek(span[place])
        segment.write(bytes([data[span[place]] ^ bits]))
    first, last = struct.unpack_from(">q15xi", data, span.start)
    return range(first, first + last + 1)


def scan(cluster, topic):
    damages = []
    messages = read_to_end(cluster, topic, from_beginning([0]), "scan", damages.append)
    return [each.offset() for each in messages], [each.offsets for each in damages]


@pytest.mark.parametrize("damaged", [[0], [1], [2], [4], [1, 2, 3], [0, 1, 2, 3, 4]])
def test_a_scan_skips_exactly_the_damaged_batches(kafka, broker, damaged):
    topic = kafka.new_topic(1)
    write_batches(kafka, topic, [100, 1, 5000, 3, 64])
    lost = [change_byte(broker, topic, batch) for batch in damaged]
    kept = sorted(set(range(5168)).difference(*lost))
    assert scan(kafka.cluster, topic) == (kept, lost)
    with pytest.raises(LossError, match=f"offsets {lost[0][0]} to {lost[0][-1]} of .*CRC32C"):
        list(read_to_end(kafka.cluster, topic, from_beginning([0]), "scan"))


@pytest.mark.parametrize(("codec", "place", "bits"), [("gzip", -6, 1), ("none", CODEC, 7)])
def test_so_it_does_with_a_batch_that_cannot_be_unpacked(kafka, broker, codec, place, bits):
    topic = kafka.new_topic(1)
    write_batches(kafka, topic, [20, 20, 20], codec)
    change_byte(broker, topic, 1, place, bits=bits)
    unchecked = Cluster(ClientSettings(kafka.bootstrap, {"check.crcs": "false"}))
    assert scan(unchecked, topic) == ([*range(20), *range(40, 60)], [range(20, 40)])


@pytest.mark.parametrize(
    ("place", "bits", "lost"),
    [(LENGTH, 0x80, range(2, 6)), pytest.param(MAGIC, 4, range(2, 4), marks=pytest.mark.slow)],
)
def test_and_with_a_damaged_header(kafka, broker, place, bits, lost):
    topic = kafka.new_topic(1)
    write_batches(kafka, topic, [2, 2, 2])
    change_byte(broker, topic, 1, place, bits=bits)
    # Without a length, the broker cannot find the next batch either.
    assert scan(kafka.cluster, topic) == ([at for at in range(6) if at not in lost], [lost])


@pytest.mark.parametrize(("fetcher", "batch"), [("native", 0), ("native", 2), ("python", 0)])
def test_damaged_input_stops_a_worker_until_it_is_accepted(kafka, broker, fetcher, batch):
    app, options = App(kafka, 1), (*USER, "--fetcher", fetcher)
    write_batches(kafka, app.topic, [100, 100, 100])
    lost = change_byte(broker, app.topic, batch)
    done = app.attempt(*options)
    assert done.returncode == 5, done.stderr
    assert f"offsets {lost[0]} to {lost[-1]} of {app.topic}[0]" in done.stderr
    app.run(*options, "--accept-loss")
    assert (app.estimate(), app.results()[0]["incomplete"], app.committed()) == (200, True, 300)


def test_the_check_can_be_turned_off(kafka, broker):
    app = App(kafka, 1)
    write_batches(kafka, app.topic, [100])
    change_byte(broker, app.topic, 0, bits=1)
    app.run(*USER, "-X", "check.crcs=false")
    assert app.estimate() == 99


@pytest.mark.slow
def test_damaged_state_stops_workers_and_queries_until_it_is_accepted(kafka, broker):
    app, options = App(kafka, 1), (*USER, "--state-partitions", 2)
    app.send(users(10))
    app.run(*options)
    change_byte(broker, app.state_topic, 0, partition=1)
    app.send(users(10, 13))
    done = app.attempt(*options)
    assert done.returncode == 5, done.stderr
    assert f"of {app.state_topic}[1] are in a batch that cannot be read" in done.stderr
    query = ["query", "union", "-b", kafka.bootstrap, "--app-id", app.id, "--json"]
    assert bottomk(*query).returncode == 5
    assert json.loads(bottomk(*query, "--accept-loss").stdout)["incomplete"]
    with app.start(*options, "--accept-loss") as worker:
        wait_for(lambda: app.estimate() == 3, "the keys that are left")
        assert worker.log.count("cannot be read") == 1
    assert app.results()[0]["incomplete"]


@pytest.mark.slow
def test_damaged_results_stop_a_watch_but_no_worker(kafka, broker):
    app = App(kafka, 1)
    app.send(users(10))
    app.run(*USER)
    change_byte(broker, app.output, 0)
    app.send(users(10, 1234))
    app.run(*USER)
    watch = ["watch", "-b", kafka.bootstrap, "--topic", app.output]
    assert bottomk(*watch).returncode == 5
    shown = bottomk(*watch, "--accept-loss").stdout
    assert ("INCOMPLETE" in shown, "1,234" in shown) == (True, True), shown


def test_a_damaged_manifest_is_a_loss_too(kafka, broker):
    app = App(kafka, 1)
    app.send(users(10))
    app.run(*USER)
    change_byte(broker, app.state_topic, 0)
    assert app.attempt(*USER).returncode == 5
    app.run(*USER, "--accept-loss")
    assert (app.estimate(), app.results()[0]["incomplete"]) == (10, True)

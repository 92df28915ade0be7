"""A request to the cluster gives a whole answer or raises, and never ends the process."""

import signal

import pytest

from bottomk.kafka import admin_process
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.errors import Unavailable
from bottomk.kafka.settings import ClientSettings
from scripts.rig.proxy import Fault, Request


@pytest.fixture
def cluster(broker):
    return Cluster(ClientSettings(broker.bootstrap))


@pytest.mark.parametrize("how", [signal.SIGSEGV, signal.SIGABRT, signal.SIGSTOP])
def test_an_admin_client_that_crashes_or_hangs_is_replaced(cluster, kafka, how, monkeypatch):
    topic = kafka.new_topic(3)
    cluster._admin._child.process.send_signal(how)
    with monkeypatch.context() as patch:
        patch.setattr(admin_process, "_HUNG_AFTER_S", 0.5)
        with pytest.raises(Unavailable, match="the admin client ended"):
            cluster.describe([topic])
    assert cluster.describe([topic])[topic].partitions == 3


def test_an_offset_that_could_not_be_listed_is_no_number(kafka, proxy):
    topic = kafka.new_topic(2)
    kafka.produce(topic, range(10))
    cluster, places = Cluster(ClientSettings(proxy.bootstrap)), [(topic, 0), (topic, 1)]
    proxy.arm(Fault(Request.LIST_OFFSETS, 1))
    with pytest.raises(Unavailable, match="cannot list offsets"):
        cluster.ends(places)
    assert cluster.retrying(lambda: cluster.ends(places)) == dict.fromkeys(places, 5)


def test_a_partition_that_does_not_exist_has_no_end(cluster, kafka):
    topic = kafka.new_topic(1)
    with pytest.raises(Unavailable):
        cluster.ends([(topic, 0), (topic, 1)])


def test_a_topic_that_a_broker_denies_at_first_is_found(cluster, kafka, monkeypatch):
    old, new = kafka.new_topic(1), kafka.new_topic(2)
    describe, outdated = cluster.describe, [[old]] * 3
    monkeypatch.setattr(
        cluster, "describe", lambda names: describe(outdated.pop() if outdated else names)
    )
    found = cluster.find([old, new, "absent"])
    assert {name: topic.partitions for name, topic in found.items()} == {old: 1, new: 2}

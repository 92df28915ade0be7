"""Settings for the Kafka clients: the user's, and those that the guarantee rests on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from confluent_kafka import KafkaException

from bottomk.errors import ConfigError
from bottomk.kafka.oauth import login_settings

Client = TypeVar("Client")
REGISTRY_PREFIX = "schema.registry."
# Room for the largest record that is read, as a dead letter. A topic's own limit still applies.
MAX_MESSAGE_BYTES = 17 << 20

_ACKNOWLEDGED = "state must be safely stored before an offset is committed"
_NEVER_GIVES_UP = "a write that is given up would stop the worker in every broker outage"
# Property: the values that we accept, and why no other.
_FIXED: dict[str, tuple[tuple[str, ...], str]] = {
    "group.id": ((), "the group is named by --app-id"),
    "bootstrap.servers": ((), "give it with -b"),
    "enable.auto.commit": (("false",), "offsets may be committed only after their state is stored"),
    "enable.partition.eof": (("true",), "it tells the worker that it has caught up"),
    "isolation.level": (("read_committed",), "aborted records would be counted"),
    "auto.offset.reset": (("earliest", "latest"), "it only says where a new app starts"),
    "partition.assignment.strategy": (("cooperative-sticky",), "rebalancing is incremental"),
    "allow.auto.create.topics": (("false",), "a topic made that way would let its state expire"),
    "acks": (("all", "-1"), _ACKNOWLEDGED),
    "request.required.acks": (("all", "-1"), _ACKNOWLEDGED),
    "enable.idempotence": (("true",), "a retry could put an old result after a newer one"),
    "message.timeout.ms": (("0",), _NEVER_GIVES_UP),
    "delivery.timeout.ms": (("0",), _NEVER_GIVES_UP),
    "retries": ((), _NEVER_GIVES_UP),
    "message.send.max.retries": ((), _NEVER_GIVES_UP),
    "partitioner": (
        tuple(
            f"{hash}{end}" for hash in ("murmur2", "consistent", "fnv1a") for end in ("_random", "")
        ),
        "the results for one key must stay in one partition, in order",
    ),
    "transactional.id": ((), "bottomk needs no transactions, and would not commit one"),
    "test.mock.num.brokers": ((), "each client would talk to a broker of its own"),
}
_HINTS = {
    "mechanism GSSAPI": "unless you want Kerberos, set sasl.mechanism",
    "ssl.key.location failed": "check the file, and ssl.key.password if it is encrypted",
    "No such configuration property": "the names are librdkafka's, not the Java client's",
}
_CONSUMER_DEFAULTS = {
    # Without it, a byte that has changed on the broker's disk is counted as data.
    "check.crcs": "true",
    # librdkafka's second of back-off stalls a reader that empties its queue quickly.
    "fetch.queue.backoff.ms": "2",
    "fetch.wait.max.ms": "20",
    "queued.max.messages.kbytes": "32768",
    "fetch.max.bytes": str(16 << 20),
    "topic.metadata.refresh.interval.ms": "10000",
}
_CLASSIC_DEFAULTS = {
    "partition.assignment.strategy": "cooperative-sticky",
    "session.timeout.ms": "15000",
    "heartbeat.interval.ms": "1000",
}
_PRODUCER_DEFAULTS = {
    "enable.idempotence": "true",
    "message.timeout.ms": "0",
    "partitioner": "murmur2_random",
    "queue.buffering.max.kbytes": "32768",
    "message.max.bytes": str(MAX_MESSAGE_BYTES),
}
# A default of ours gives way to the user's settings, since librdkafka refuses some that disagree.
# Each is ours, how it is bounded, theirs, and the bound that theirs gives. A later one wins.
_FOLLOWERS: list[tuple[str, Callable[[int, int], int], str, Callable[[int], int]]] = [
    ("fetch.max.bytes", min, "queued.max.messages.kbytes", lambda size: max(size << 10, 1_000_000)),
    ("fetch.max.bytes", max, "max.partition.fetch.bytes", int),
    ("fetch.max.bytes", max, "fetch.message.max.bytes", int),
    ("fetch.max.bytes", max, "fetch.min.bytes", int),
    ("fetch.max.bytes", min, "receive.message.max.bytes", lambda size: size - 512),
    ("fetch.max.bytes", max, "message.max.bytes", int),
    ("queue.buffering.max.kbytes", max, "message.max.bytes", lambda size: size // 1024 + 1),
    ("reconnect.backoff.max.ms", max, "reconnect.backoff.ms", int),
    ("session.timeout.ms", max, "heartbeat.interval.ms", lambda time_ms: 3 * time_ms),
    ("session.timeout.ms", min, "max.poll.interval.ms", int),
    ("heartbeat.interval.ms", min, "session.timeout.ms", lambda time_ms: time_ms // 3),
]


def _following(defaults: Mapping[str, str], theirs: Mapping[str, Any]) -> dict[str, str]:
    ours = dict(defaults)
    for name, pick, other, bound in _FOLLOWERS:
        # What is not a number is the client's to refuse.
        if name in ours and theirs.get(other, "").isdecimal():
            ours[name] = str(pick(int(ours[name]), bound(int(theirs[other]))))
    return ours


def _usual_name(name: str) -> str:
    """librdkafka also takes a topic's settings with a prefix, which would then outrank ours."""
    bare = name.removeprefix("topic.")
    return bare if bare in _FIXED else name


@dataclass(frozen=True)
class ClientSettings:
    bootstrap: str
    properties: Mapping[str, str] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if "@" in self.bootstrap:
            raise ConfigError(
                "-b takes HOST:PORT; give a user with sasl.username and sasl.password"
            )
        properties = {_usual_name(name): value for name, value in self.properties.items()}
        object.__setattr__(self, "properties", properties)
        for name, value in properties.items():
            accepted, reason = _FIXED.get(name, ((value.lower(),), ""))
            if value.lower() not in accepted:
                choice = f"only be {' or '.join(accepted)}" if accepted else "not be set"
                raise ConfigError(f"the client setting {name} can {choice}: {reason}")
        login_settings(self.bootstrap, properties)

    @property
    def starts_at_latest(self) -> bool:
        return self.properties.get("auto.offset.reset", "").lower() == "latest"

    @property
    def registry(self) -> dict[str, str]:
        return {
            name.removeprefix(REGISTRY_PREFIX): value
            for name, value in self.properties.items()
            if name.startswith(REGISTRY_PREFIX)
        }

    def for_admin(self, defaults: Mapping[str, str] | None = None) -> dict[str, Any]:
        own = {k: v for k, v in self.properties.items() if not k.startswith(REGISTRY_PREFIX)}
        own = login_settings(self.bootstrap, own)
        # Errors come through a callback; librdkafka's own log would repeat them without end.
        quiet = {} if "debug" in own else {"log_level": "0"}
        common = {"client.id": "bottomk", "reconnect.backoff.max.ms": "2000", **quiet}
        fixed = {"bootstrap.servers": self.bootstrap, "allow.auto.create.topics": "false"}
        return {**_following({**common, **(defaults or {})}, own), **own, **fixed}

    def for_producer(self) -> dict[str, Any]:
        return self.for_admin(_PRODUCER_DEFAULTS) | {"delivery.report.only.error": True}

    def for_consumer(self, group: str) -> dict[str, Any]:
        is_classic = self.properties.get("group.protocol", "classic") == "classic"
        defaults = _CONSUMER_DEFAULTS | (_CLASSIC_DEFAULTS if is_classic else {})
        return self.for_admin(defaults) | {
            "group.id": group,
            "enable.auto.commit": False,
            "enable.auto.offset.store": False,
            "enable.partition.eof": True,
            # Any other choice would skip offsets lost to retention with only a warning.
            "auto.offset.reset": "error",
        }


def make_client(kind: Callable[[dict[str, Any]], Client], config: dict[str, Any]) -> Client:
    try:
        return kind(config)
    except KafkaException as error:
        cause = error.args[0].str()
        hint = next((f"; {hint}" for sign, hint in _HINTS.items() if sign in cause), "")
        raise ConfigError(f"a client setting is wrong: {cause}{hint}") from None
    except (TypeError, ValueError, ImportError) as error:
        # The Python client has a few settings of its own, which take objects or need an extra.
        raise ConfigError(f"a client setting is wrong: {error}") from None

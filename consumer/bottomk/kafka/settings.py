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
        return {**common, **(defaults or {}), **own, **fixed}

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
    except (TypeError, ValueError) as error:
        # The Python client has a few settings of its own, which take objects.
        raise ConfigError(f"a client setting is wrong: {error}") from None

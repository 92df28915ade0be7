"""Which topics an app reads, and where a new app starts in them."""

from collections.abc import Collection, Sequence
from typing import Literal

import re2

from bottomk.counting.state.manifest import InputTopic
from bottomk.errors import ConfigError
from bottomk.kafka.admin_requests import Topic
from bottomk.kafka.cluster import Cluster, topic_places

# A time is in milliseconds, and is compared with Kafka's timestamps.
StartAt = Literal["earliest", "latest"] | int


class TopicSelection:
    """The values of --topic: names, and patterns, which begin with `^`."""

    def __init__(self, given: Sequence[str], excluded: Collection[str]) -> None:
        self.names = sorted({each for each in given if not each.startswith("^")})
        self.patterns = sorted(set(given).difference(self.names))
        self._excluded, options = excluded, re2.Options()
        options.log_errors = False
        try:
            self._compiled = [re2.compile(pattern, options) for pattern in self.patterns]
        except re2.error as error:
            cause = error.args[0].decode() if isinstance(error.args[0], bytes) else error
            raise ConfigError(f"a --topic pattern cannot be read: {cause}") from None

    def matches(self, name: str) -> bool:
        """Whether a pattern selects it. The app's own topics and Kafka's never match."""
        is_allowed = name not in self._excluded and not name.startswith("__")
        return is_allowed and any(pattern.search(name) for pattern in self._compiled)

    def matching(self, cluster: Cluster) -> set[str]:
        return set(filter(self.matches, cluster.topic_names())) if self.patterns else set()

    def resolve(self, cluster: Cluster, known: Collection[str] = ()) -> dict[str, Topic]:
        """The selected topics, by name. `known` ones are looked up even if the list lacks them."""
        found = cluster.require(self.names) if self.names else {}
        matched = cluster.retrying(lambda: self.matching(cluster)) | set(
            filter(self.matches, known)
        )
        if matched:
            found |= cluster.find(matched)
        if not found:
            raise ConfigError(f"no topic matches {' or '.join(self.patterns)}")
        return dict(sorted(found.items()))


def with_history(
    cluster: Cluster, topics: dict[str, Topic], start_at: StartAt
) -> tuple[InputTopic, ...]:
    """The topics of a new app, with the offsets between which their history lies."""
    places = topic_places(topics)
    starts = cluster.starts(places) if start_at == "earliest" else {}
    ends = cluster.ends(places, stable=True)
    # Asked after the ends, so that a partition with nothing so recent can start at its end.
    if isinstance(start_at, int):
        starts = cluster.first_since(places, start_at)
    return tuple(
        InputTopic(
            name,
            *topic,
            starts=tuple(min(starts.get(at, ends[at]), ends[at]) for at in own),
            ends=tuple(ends[at] for at in own),
        )
        for name, topic in topics.items()
        for own in [topic_places({name: topic})]
    )

"""The options of `bottomk run` that are not about what to count."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from bottomk.app.input_topics import StartAt, TopicSelection
from bottomk.app.names import App, check_name
from bottomk.errors import ConfigError
from bottomk.records.formats.decoders import Formats


@dataclass(frozen=True)
class RunOptions:
    app: App
    # Names, and patterns that begin with `^`.
    topics: tuple[str, ...]
    output: str
    formats: Formats = field(default_factory=Formats)
    dead_letter: str | None = None
    interval_ms: int = 5000
    until_end: bool = False
    accept_loss: bool = False
    fetcher: str = "native"
    keep_counters: bool = False
    drop_counters: tuple[str, ...] = ()
    drop_topics: tuple[str, ...] = ()
    state_partitions: int = 9
    # These two matter only to a new app.
    start_at: StartAt = "earliest"
    history_records: int = 0
    keep_results_ms: int | None = None
    memory_bytes: int = 1_000_000_000
    state_dir: Path | None = None
    # Asked before a new app writes to a topic that holds others' records. It may raise.
    confirm_sharing: Callable[[], None] = lambda: None

    @cached_property
    def selection(self) -> TopicSelection:
        own = {self.output, self.app.state_topic, self.dead_letter or "", *self.drop_topics}
        return TopicSelection(self.topics, own)

    def __post_init__(self) -> None:
        written = {
            "the output topic": self.output,
            "the state topic": self.app.state_topic,
            "the dead-letter topic": self.dead_letter,
        }
        roles = dict.fromkeys(self.selection.names, "an input")
        for role, name in written.items():
            if name in roles:
                raise ConfigError(f"{role} {name!r} is also {roles[name]}; give it another name")
            if name is not None:
                roles[name] = role
        for name in roles:
            check_name("the topic", name)
        for name in set(self.drop_topics).intersection(self.topics):
            raise ConfigError(f"{name!r} is given to both --topic and --drop-topic")
        if not self.interval_ms:
            raise ConfigError("the interval must be longer than 0")

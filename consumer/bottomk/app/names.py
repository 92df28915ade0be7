"""The names of an app's consumer groups and state topic."""

import re
from dataclasses import dataclass

from bottomk.errors import ConfigError

_LEGAL_NAME = re.compile(r"[A-Za-z0-9._-]{1,240}")


def check_name(what: str, name: str) -> None:
    if not _LEGAL_NAME.fullmatch(name):
        raise ConfigError(f"{what} {name!r} may hold only letters, digits, '.', '_' and '-'")


@dataclass(frozen=True)
class App:
    """An app has two groups, so that input and state partitions are each spread evenly."""

    id: str

    def __post_init__(self) -> None:
        check_name("the app id", self.id)

    @classmethod
    def named(cls, app_id: str | None, output: str) -> "App":
        return cls(app_id or f"bottomk-{output}")

    @property
    def count_group(self) -> str:
        return self.id

    @property
    def merge_group(self) -> str:
        return f"{self.id}-merge"

    @property
    def state_topic(self) -> str:
        return f"{self.id}-state"

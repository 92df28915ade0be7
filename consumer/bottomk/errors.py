"""The errors that bottomk raises on purpose. Each message names the cause and the remedy."""

import difflib
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager


class BottomkError(Exception):
    exit_code = 1


class ConfigError(BottomkError, ValueError):
    """Options that are wrong, or that do not fit the data or the stored state."""

    exit_code = 2


class DataError(BottomkError, ValueError):
    """Input or stored bytes that cannot be read."""

    exit_code = 3


class BrokerError(BottomkError):
    """Kafka cannot be reached, or refuses us."""

    exit_code = 4


class RegistryUnavailable(BrokerError):
    """Schema Registry does not answer just now. The same records can be decoded again later."""


class LossError(BottomkError):
    """Records or state are gone, so going on would publish short counts."""

    exit_code = 5

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"{cause}. Add --accept-loss to go on and mark the output as incomplete, or run "
            "`bottomk reset` to count again from what the topics still hold."
        )
        self.cause = cause


class SchemaLoss(LossError):
    """A batch names schemas that the registry lacks, and none has ever been found there.

    Decoded again inside `with loss.accepted():`, the batch has those records as rejected.
    """

    def __init__(self, cause: str, accepted: Callable[[], AbstractContextManager[None]]) -> None:
        # Nothing was committed, so the remedy is the right registry, and not a reset.
        BottomkError.__init__(
            self,
            f"{cause}. Check --registry, or add --accept-loss to reject such records and mark the "
            "output as incomplete.",
        )
        self.cause, self.accepted = cause, accepted


class LimitError(BottomkError):
    """A stated limit was passed."""

    exit_code = 6


def did_you_mean(name: str, valid: Iterable[str], otherwise: str = "") -> str:
    """A hint to append to a message about an unknown name."""
    names = list(valid)
    nearest = difflib.get_close_matches(name, names, n=1)
    if nearest:
        return f"did you mean {nearest[0]!r}?"
    return otherwise or f"choose from {', '.join(names)}"

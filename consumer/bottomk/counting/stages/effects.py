"""What the stages ask of the outside world.

A stage's protocol is a generator: it yields an effect and is resumed, with the answer, once that
is done. The order of writes and commits thus stands in one place, for a broker or a simulation
to carry out.
"""

from collections.abc import Generator, Iterable
from typing import Any, NamedTuple, TypeVar

from bottomk.counting.state.codec import StateRecord
from bottomk.counting.state.progress import Positions

Output = dict[str, Any]


class Write(NamedTuple):
    """Done when the state topic has acknowledged these and every dead letter so far."""

    records: Iterable[StateRecord]


class Publish(NamedTuple):
    """Done when the output topic has acknowledged these."""

    records: Iterable[Output]


class Commit(NamedTuple):
    """Commit input offsets. The answer is True only if the group took them from us."""

    positions: Positions


class ReadCommits(NamedTuple):
    """The answer is the committed progress of all the app's input partitions."""


class Reached(NamedTuple):
    """Offsets in a state partition."""

    published_to: int
    # A finished fold has replaced every earlier record, so a restore can begin here.
    folded_to: int


class Claim(NamedTuple):
    """Commit how far state partitions are published. True only if they are still ours."""

    places: dict[int, Reached]


Result = TypeVar("Result")
Effect = Write | Publish | Commit | ReadCommits | Claim
Steps = Generator[Effect, Any, Result]

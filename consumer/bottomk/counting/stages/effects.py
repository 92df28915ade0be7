"""What the stages ask of the outside world.

A stage's protocol is a generator: it yields an effect and is resumed, with the answer, once that
is done. The order of writes and commits thus stands in one place, for a broker or a simulation
to carry out.
"""

from collections.abc import Generator, Iterable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

from bottomk.counting.results.batches import Results
from bottomk.counting.state.codec import StateRecord
from bottomk.counting.state.progress import Positions


class Write(NamedTuple):
    """Done when the state topic has acknowledged these and every dead letter so far."""

    records: Iterable[StateRecord]


class Publish(NamedTuple):
    """Done when the output topic has acknowledged these."""

    records: Results


class Commit(NamedTuple):
    """Commit input offsets. The answer is True only if the group has accepted them all."""

    positions: Positions


class ReadCommits(NamedTuple):
    """The answer is the committed progress of all the app's input partitions."""


class StateOffsets(NamedTuple):
    """Offsets in a state partition."""

    published_to: int
    # A finished snapshot has replaced every earlier record, so a restore can begin here.
    snapshot_offset: int


class CommitStateOffsets(NamedTuple):
    """Commit how far state partitions are published. True only if they are still ours."""

    places: dict[int, StateOffsets]


Result = TypeVar("Result")
Effect = Write | Publish | Commit | ReadCommits | CommitStateOffsets
Steps = Generator[Effect, Any, Result]


class Execution(Generic[Result]):
    """Iterates over a stage's effects. Carry out each one, and set `answer` before the next."""

    result: Result

    def __init__(self, steps: Steps[Result]) -> None:
        self._steps = steps
        self.answer: Any = None

    def __iter__(self) -> Iterator[Effect]:
        while True:
            try:
                effect = self._steps.send(self.answer)
            except StopIteration as finished:
                self.result = finished.value
                return
            yield effect

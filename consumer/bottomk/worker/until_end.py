"""--until-end: finds out when the whole app, and not only this worker, has published all."""

import time
from collections.abc import Callable

from bottomk.counting.state.progress import Positions
from bottomk.kafka.commits import Place
from bottomk.worker.context import Context
from bottomk.worker.input_reader import InputReader
from bottomk.worker.state_reader import StateReader

# A worker waits this long for its first assignment, even if nothing is left to read.
_JOIN_WITHIN_S = 5


class UntilEnd:
    def __init__(self, context: Context, inputs: InputReader, state: StateReader) -> None:
        self._context, self._inputs, self._state = context, inputs, state
        self._began = time.monotonic()
        self._state_ends: dict[Place, int] | None = None

    def note_state_ends(self, announce: Callable[[Positions], object]) -> None:
        """Once every input is committed up to its stop, note how far the state then reaches."""
        inputs, manifest = self._inputs, self._context.startup.manifest
        may_join = not inputs.member.has_joined and time.monotonic() - self._began < _JOIN_WITHIN_S
        if self._state_ends is not None or may_join:
            return
        commits = {
            at: progress
            for at, progress in inputs.commits().items()
            if progress.inputs_version == manifest.inputs_version
        }
        if commits.keys() >= (inputs.stops or {}).keys() and inputs.have_stopped(commits):
            # A worker that committed these may have died before announcing them.
            announce(commits)
            topic = self._context.options.app.state_topic
            places = [(topic, partition) for partition in manifest.cell_partitions]
            self._state_ends = self._context.cluster.ends(places)

    def is_passed(self) -> bool:
        if self._state_ends is None:
            return False
        published = self._state.member.commits(self._state_ends)
        return all(
            at in published and published[at].offset >= end for at, end in self._state_ends.items()
        )

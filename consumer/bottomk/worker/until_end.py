"""--until-end: knowing when the whole app, not only this worker, has published everything."""

import time
from collections.abc import Callable

from bottomk.counting.state.progress import Positions
from bottomk.kafka.cluster import Place
from bottomk.worker.context import Context
from bottomk.worker.input_reader import InputReader

# Even with nothing left to read, a worker that is about to get partitions should have its turn.
_JOIN_WITHIN_S = 5


class UntilEnd:
    def __init__(self, context: Context, inputs: InputReader) -> None:
        self._context, self._inputs = context, inputs
        self._began = time.monotonic()
        self._state_ends: dict[Place, int] | None = None

    def draw(self, announce: Callable[[Positions], object]) -> None:
        """Once every input is committed up to its stop, note how far the state then reaches."""
        inputs, manifest = self._inputs, self._context.startup.manifest
        may_join = not inputs.has_joined and time.monotonic() - self._began < _JOIN_WITHIN_S
        if self._state_ends is not None or may_join:
            return
        commits = {
            at: progress
            for at, progress in self._context.validator.commits().items()
            if progress.inputs_version == manifest.inputs_version
        }
        if commits.keys() >= (inputs.stops or {}).keys() and inputs.have_stopped(commits):
            # Their owners may not have announced these yet, and may never.
            announce(commits)
            topic = self._context.options.app.state_topic
            places = [(topic, partition) for partition in manifest.cell_partitions]
            self._state_ends = self._context.cluster.ends(places)

    def is_passed(self) -> bool:
        if self._state_ends is None:
            return False
        group = self._context.options.app.merge_group
        claims = self._context.cluster.commits(group, self._state_ends)
        return all(
            at in claims and claims[at].offset >= end for at, end in self._state_ends.items()
        )

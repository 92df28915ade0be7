"""What becomes of offsets that someone else has set in the app's group, as in a manual reset."""

import logging

from msgspec.structs import replace

from bottomk.counting.state.commit_metadata import decode_progress
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.progress import Partition, Progress
from bottomk.kafka.commits import Committed, Place
from bottomk.worker.options import RunOptions

log = logging.getLogger(__name__)


def after_offset_reset(
    manifest: Manifest,
    commits: dict[Place, Committed],
    recovered: dict[Partition, Progress],
    options: RunOptions,
) -> dict[Partition, Progress]:
    """The progress to resume from, for partitions without a commit of the app's own."""
    resumed = dict(recovered)
    for (topic, number), commit in sorted(commits.items()):
        partition = Partition(manifest.inputs[topic], number)
        progress = recovered.get(partition)
        is_ours = (own := decode_progress(commit.metadata)) and own.offset == commit.offset
        if is_ours or commit.offset == (progress.offset if progress else 0):
            continue
        change = f"the group's offset of {topic}[{number}] was reset to {commit.offset}"
        if progress and commit.offset < progress.offset:
            log.warning(
                f"{change}. That is ignored: the records up to {progress.offset} are counted, and "
                "a key cannot be taken out. To count afresh, use `bottomk reset`."
            )
        elif progress and options.accept_loss:
            log.warning(f"{change}; the output is incomplete from now on", extra={"event": "loss"})
            resumed[partition] = replace(progress, offset=commit.offset, incomplete=True)
        else:
            remedy = " To skip them and mark the output, reset it again and add --accept-loss."
            log.warning(
                f"{change}. That is ignored, since skipping records would leave the counts short."
                + (remedy if progress else "")
            )
    return resumed

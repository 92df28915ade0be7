"""Takes a few made-up records through both stages, which compiles or loads their kernels."""

import numpy as np

from bottomk.counting.plan.options import make_plan
from bottomk.counting.stages import effects
from bottomk.counting.stages.count_stage import CountStage, Origins
from bottomk.counting.stages.input_partition import InputEnds, starting_progress
from bottomk.counting.stages.merge_stage import MergeStage
from bottomk.counting.state.codec import Writer
from bottomk.counting.state.manifest import InputTopic, new_manifest
from bottomk.counting.state.progress import Partition
from bottomk.records.formats.decoders import Formats
from bottomk.records.messages import MessageDecoder
from bottomk.records.payloads import ListedMessages
from bottomk.sketch.intervals import special_functions

_RECORDS, _NOW_MS = 32, 1_767_225_600_000


def warm_up(has_windows: bool = True, has_hops: bool = True) -> None:
    # The first estimate that is not exact would otherwise wait for this import.
    special_functions()
    window = {"window": "2m", "time_field": "time", "hop": "1m" if has_hops else "2m"}
    grouped = {"group_by": "key", **(window if has_windows else {})}
    plan = make_plan({"key": "key"}, {"one": {}, "grouped": grouped})
    manifest = new_manifest(plan, "00" * 8, topics=(InputTopic("", "", 1),), state_partitions=2)
    writer, partition = Writer(bytes(8)), Partition(0, 0)
    count, merge = CountStage(plan, manifest, writer), MergeStage(plan, manifest, "", writer)
    if progress := starting_progress(manifest, partition, {}, (1,), 0):
        count.adopt(partition, progress, _NOW_MS)
    merge.adopt(1, _NOW_MS)
    values = [b'{"key":"%x","time":%d}' % (at, _NOW_MS) for at in range(_RECORDS)]
    records = MessageDecoder(Formats(), plan.fields, False).decode(ListedMessages(values))
    count.add(records, Origins(np.zeros(_RECORDS, np.int64), [partition], [_RECORDS], int), _NOW_MS)
    for steps in count.flush(InputEnds((1,), {partition: 0}), _NOW_MS), merge.publish(_NOW_MS):
        for effect in (execution := effects.Execution(steps)):
            execution.answer = True
            if isinstance(effect, effects.Publish):
                list(effect.records)
            elif isinstance(effect, effects.Write):
                for _, key, value in effect.records:
                    merge.read(1, 0, key, value)
                merge.reach_end(1, 1)

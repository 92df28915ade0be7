"""Both stages in one process, with a clock that the test moves and no fault."""

from collections import defaultdict
from datetime import UTC, datetime

import numpy as np
import orjson

from bottomk.counting.plan.options import make_plan
from bottomk.counting.results.batches import record_key
from bottomk.counting.stages import effects
from bottomk.counting.stages.count_stage import CountStage, Origins
from bottomk.counting.stages.input_partition import InputEnds, starting_progress
from bottomk.counting.stages.merge_stage import MergeStage
from bottomk.counting.stages.offline import OfflineCount
from bottomk.counting.state.codec import Writer
from bottomk.counting.state.manifest import Consent, InputTopic, continued, new_manifest
from bottomk.counting.state.progress import partitions_of
from bottomk.records.formats.json_format import pack_json, scan_json
from scripts.simulation.model import Log

NOW_MS = 1_767_268_800_000  # 2026-01-01T12:00:00Z


def ms(text):
    time = datetime.fromisoformat(text)
    return round(time.replace(tzinfo=time.tzinfo or UTC).timestamp() * 1000)


def records_of(events, plan):
    return scan_json(pack_json([orjson.dumps(event) for event in events]), plan.fields)


def offline(events, options, counters=None, overlaps=None):
    plan = make_plan(options, counters, overlaps, default_grace=None)
    tally = OfflineCount(plan)
    tally.add(records_of(events, plan), NOW_MS)
    return list(tally.results(NOW_MS))


class LocalApp:
    """`history` holds each partition's events at the app's start."""

    def __init__(
        self,
        options,
        counters=None,
        overlaps=None,
        partitions=1,
        history=None,
        history_records=2_000_000,
        started_ms=None,
        storage=None,
        **settings,
    ):
        self.now_ms, self.storage, self.output = NOW_MS, storage, "output"
        self.warnings, self.merge, self.wait_ms = [], None, 30_000
        self.inputs = [list(each) for each in history or [[]] * partitions]
        self._topics = defaultdict(lambda: [[]], input=self.inputs)
        self.state = {1: Log(), 2: Log()}
        self.commits, self.history, self.dropped, self._starts = {}, [], [], 0
        plan, ends = (
            make_plan(options, counters, overlaps, **settings),
            tuple(map(len, self.inputs)),
        )
        topics = (InputTopic("input", "id", len(ends), starts=(0,) * len(ends), ends=ends),)
        stored = {"history_records": history_records, "started_ms": started_ms}
        self.manifest = new_manifest(plan, "ab" * 8, topics=topics, state_partitions=3, **stored)
        self.restart(plan)

    def restart(self, plan=None, consent=None, topics=("input",)):
        self.plan, self._starts = plan or self.plan, self._starts + 1
        named = tuple(InputTopic(name, "id", len(self._topics[name])) for name in topics)
        wanted = new_manifest(self.plan, "ab" * 8, topics=named, state_partitions=3)
        self.manifest = continued(self.manifest, wanted, consent or Consent(), self.now_ms)
        self._writer = Writer(self._starts.to_bytes(8))
        self.count = CountStage(self.plan, self.manifest, self._writer)
        self.start_merging(self.plan)
        self._adopt()

    def start_merging(self, plan):
        if self.merge:
            self.merge.release(list(self.state))
        self.merge = MergeStage(plan, self.manifest, "app", self._writer, self.storage, self.output)
        for partition in self.state:
            self.merge.adopt(partition, self.now_ms)

    @property
    def _layout(self):
        topics = self.manifest.topics
        return tuple(0 if each.dropped else len(self._topics[each.name]) for each in topics)

    def _adopt(self):
        for partition in set(partitions_of(self._layout)) - self.count.positions.keys():
            progress = starting_progress(self.manifest, partition, self.commits, self._layout, 0)
            if progress:
                self.count.adopt(partition, progress, self.now_ms, self.wait_ms)

    def _events(self, partition):
        return self._topics[self.manifest.topics[partition.topic].name][partition.number]

    def send(self, *events, partition=0, topic="input"):
        self._topics[topic][partition] += events

    def tick(self, after_s=0, most=None, sliced=False):
        """Read, at `most` so many of each partition, then flush. Returns what is published."""
        self.now_ms += round(1000 * after_s)
        self._adopt()
        positions, published = self.count.positions, len(self.history)
        leaders = self.count.leaders(None, self.now_ms)
        for partition, progress in sorted(positions.items()):
            events = self._events(partition)[progress.offset :]
            if partition in leaders:
                continue
            if events := events[: most[partition.number] if most else None]:
                offsets = range(progress.offset, progress.offset + len(events))
                sources = np.zeros(len(events), np.int64)
                origins = Origins(sources, [partition], [offsets.stop], offsets.__getitem__)
                left_out = self.count.add(records_of(events, self.plan), origins, self.now_ms)
                self.dropped += left_out.dropped.values()
        ends = {partition: len(self._events(partition)) for partition in positions}
        self._do(self.count.flush(InputEnds(self._layout, ends), self.now_ms))
        for partition, log in self.state.items():
            for offset, record in log.fetch(self.merge.partitions[partition].state.next_offset):
                self.merge.read(partition, offset, record.key, record.value)
            self.merge.reach_end(partition, log.end)
        self.warnings += filter(None, [self.merge.check_cells(self.now_ms)])
        self._do(self.merge.publish(self.now_ms, lambda: not sliced))
        return [record for record in self.history[published:] if record["type"] != "status"]

    def _do(self, steps):
        for effect in (execution := effects.Execution(steps)):
            execution.answer = True
            match effect:
                case effects.Write(records):
                    for record in records:
                        self.state[record.partition].append(record)
                case effects.Publish(outputs):
                    self.history += outputs
                case effects.Commit(positions):
                    self.commits.update(positions)
                case effects.ReadCommits():
                    execution.answer = dict(self.commits)

    def results(self, kind="distinct"):
        latest = {record_key(record): record for record in self.history}
        return [record for record in latest.values() if record["type"] == kind]

    @property
    def status(self):
        return self.results("status")[0]

    def state_bytes(self):
        """As compaction would leave it."""
        for log in self.state.values():
            log.compact(drop_tombstones=True)
        return sum(len(each.value) for log in self.state.values() for each in log.records.values())

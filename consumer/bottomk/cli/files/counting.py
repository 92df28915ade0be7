"""What `count` does with each chunk of a file.

Any thread may decode and route a chunk. Only the calling one adds it to the cells and speaks, in
the order of the input, so nothing depends on the number of threads.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

from bottomk.cli.files.compiling import compiling_ahead
from bottomk.cli.files.reading import ENOUGH_RECORDS, Reading, Say, say
from bottomk.cli.files.value_warnings import Doubts, ValueWarnings
from bottomk.counting.cells.batch_router import RoutedBatch, Sources
from bottomk.counting.cells.storage import Storage
from bottomk.counting.plan.counters import Plan
from bottomk.counting.stages.offline import FileSources, OfflineCount
from bottomk.records.files.reader import Chunk, FileOptions, read_file
from bottomk.records.paths import FieldPath
from bottomk.records.payloads import reuse_freed_memory
from bottomk.threads import Map, Threads, prefetched
from bottomk.wall_clock import now_ms

# A larger file is shared among the threads. Of a smaller one, a thread reads so many chunks ahead.
_SMALL_BYTES, _CHUNKS_AHEAD = 4 << 20, 4

Read = Callable[[str, FileOptions, Sequence[FieldPath]], Iterator[Chunk]]


class _Routed(NamedTuple):
    chunk: Chunk
    batch: RoutedBatch | None
    doubts: Doubts


@compiling_ahead()
def count_files(
    plan: Plan,
    paths: Sequence[str],
    options: FileOptions,
    say: Say = say,
    read: Read = read_file,
    storage: Storage | None = None,
    threads: int | None = None,
) -> tuple[OfflineCount, Reading]:
    tally, value_warnings = OfflineCount(plan, storage), ValueWarnings(plan)
    reuse_freed_memory()

    def route(item: tuple[Chunk, Sources | None]) -> _Routed:
        chunk, sources = item
        batch = sources and tally.router.route_unobserved(chunk.records, sources, now_ms())
        return _Routed(chunk, batch, value_warnings.about(chunk))

    def routed_chunks(path: str, share: Map) -> Iterator[_Routed]:
        file = FileSources(plan, PurePath(path).name)
        chunks = read(path, replace(options, map=share), plan.fields)
        items = (
            (each, file.of_next(each.records) if each.records.size else None) for each in chunks
        )
        yield from share(route, items) if file.in_any_order else map(route, items)

    def open_file(path: str) -> Iterator[_Routed]:
        if len(paths) > 1 and _is_small(path):
            return prefetched(routed_chunks(path, map), _CHUNKS_AHEAD)
        return routed_chunks(path, pool.map)

    def check_fields(min_records: int) -> None:
        for warning in tally.watch.check(min_records, list(tally.stores)):
            say(f"Warning: {warning}")

    with Threads(threads) as pool, Reading(paths, say) as reading:
        for path, chunks in zip(paths, pool.map(open_file, paths), strict=True):
            file, counted_before = reading.begin(path), tally.totals.counted
            for chunk, batch, doubts in chunks:
                reading.reach(chunk)
                skipped_before = tally.totals.skipped
                causes = tally.add_routed(batch) if batch else {}
                file.add(chunk, causes, tally.totals.skipped - skipped_before)
                for doubt in value_warnings.unsaid(doubts):
                    say(f"Warning: {file.name}: {doubt}")
                check_fields(ENOUGH_RECORDS)
                if file.rejected >= ENOUGH_RECORDS and tally.totals.counted == counted_before:
                    file.check()
            if file.rejected and tally.totals.counted == counted_before:
                # A misspelt field is the better explanation, so it comes first.
                check_fields(1)
                file.check()
    check_fields(1)
    return tally, reading


def _is_small(path: str) -> bool:
    """A pipe is not, since reading it ahead could wait for ever."""
    return path != "-" and os.path.isfile(path) and os.path.getsize(path) <= _SMALL_BYTES

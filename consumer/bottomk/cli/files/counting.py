"""What `count` does with each chunk of a file."""

from collections.abc import Sequence
from pathlib import PurePath

from bottomk.cli.files.compiling import compiling_ahead
from bottomk.cli.files.reading import ENOUGH_RECORDS, Read, Reading, Say, say
from bottomk.cli.files.value_warnings import ValueWarnings
from bottomk.counting.cells.storage import Storage
from bottomk.counting.plan.counters import Plan
from bottomk.counting.stages.offline import OfflineCount
from bottomk.records.files.reader import FileOptions, read_file
from bottomk.wall_clock import now_ms


@compiling_ahead()
def count_files(
    plan: Plan,
    paths: Sequence[str],
    options: FileOptions,
    say: Say = say,
    read: Read = read_file,
    storage: Storage | None = None,
) -> tuple[OfflineCount, Reading]:
    tally, value_warnings = OfflineCount(plan, storage), ValueWarnings(plan)

    def check_fields(min_records: int) -> None:
        for warning in tally.watch.check(min_records, list(tally.stores)):
            say(f"Warning: {warning}")

    with Reading(paths, options, plan.fields, say, read) as reading:
        for path in paths:
            tally.begin_file(PurePath(path).name)
            counted_before = tally.totals.counted
            file, chunks = reading.begin(path)
            for chunk in chunks:
                skipped_before = tally.totals.skipped
                causes = tally.add(chunk.records, now_ms()) if chunk.records.size else {}
                file.add(chunk, causes, tally.totals.skipped - skipped_before)
                for doubt in value_warnings.about(chunk):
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

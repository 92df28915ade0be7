"""bottomk count"""

import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import ConfigError
from .counter_options import counter_options, plan_from
from .file_options import file_options, file_options_from
from .options import option

if TYPE_CHECKING:
    from ..counting.offline import OfflineCount
    from .file_reading import Reading


@click.command()
@file_options
@counter_options
@option("--json", "as_json", is_flag=True, help="Print output records, one to a line.")
@option(
    "--save",
    "save_to",
    type=click.Path(dir_okay=False, readable=False, writable=True, path_type=Path),
    help="Also keep the sketches in this file, for `bottomk query`.",
)
def count(files: tuple[str, ...], as_json: bool, save_to: Path | None, **given: Any) -> None:
    """Count keys in files, or in standard input (-), as `run` would in a topic.

    Reads JSON Lines, a JSON array, CSV, TSV, text, packed keys and Parquet, plain or compressed
    with gzip or zstd. Results go to stdout, and a summary of what was read to stderr.

    \b
    Example:
      bottomk count clicks.jsonl --key user.id --group-by country
    """
    from ..counting.offline import OfflineCount
    from .file_reading import Reading, say
    from .tables import print_records

    plan = plan_from(given, default_grace=None)
    tally, names = OfflineCount(plan), [counter.name for counter in plan.counters]
    unitless = [each.field for each in plan.clocks if each.format in (None, "dmy", "mdy")]
    options = file_options_from(given, tuple(filter(None, unitless)))
    if save_to:
        _check_target(save_to, files)
    with Reading(files, options, plan.fields) as reading:
        for path in files:
            _count_file(reading, path, tally, names)
    for warning in tally.watch.check(1, names):
        say(f"Warning: {warning}")
    if save_to:
        from .saved_files import save

        save(save_to, plan, tally.boards)
    try:
        print_records(tally.results(_now_ms()), as_json)
    finally:
        # Someone who reads only the first results must still hear of rejected rows.
        reading.summarise(tally.totals.late if plan.clocks else None)


def _count_file(reading: "Reading", path: str, tally: "OfflineCount", names: list[str]) -> None:
    from .file_reading import ENOUGH_RECORDS, say

    def check(min_records: int) -> None:
        # A misspelt field is the better explanation, so it comes first.
        for warning in tally.watch.check(min_records, names):
            say(f"Warning: {warning}")
        if tally.totals.counted == counted_before and file.rejected >= min_records:
            file.check()

    tally.begin_file()
    counted_before = tally.totals.counted
    file, chunks = reading.begin(path)
    for chunk in chunks:
        skipped_before = tally.totals.skipped
        causes = tally.add(chunk.records, _now_ms()) if chunk.records.size else {}
        file.add(chunk, causes, tally.totals.skipped - skipped_before)
        check(ENOUGH_RECORDS)
    if file.rejected and tally.totals.counted == counted_before:
        check(1)


def _check_target(target: Path, files: Sequence[str]) -> None:
    """Before the files are read, which may take long."""
    if not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
        raise ConfigError(f"cannot save to {target}: its directory is missing or read-only")
    if target.exists() and any(path != "-" and target.samefile(path) for path in files):
        raise ConfigError(f"--save would overwrite the input {target}; choose another name")


def _now_ms() -> int:
    return time.time_ns() // 1_000_000

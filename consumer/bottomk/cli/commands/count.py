"""bottomk count"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from bottomk.cli.options.counter import counter_options, plan_from
from bottomk.cli.options.declaring import option
from bottomk.cli.options.files import file_options, file_options_from, threads_option
from bottomk.cli.options.printing import printing_from, printing_options
from bottomk.cli.options.storage import memory_option, storage_from
from bottomk.errors import ConfigError
from bottomk.wall_clock import now_ms


@click.command()
@file_options
@counter_options
@memory_option
@threads_option
@printing_options
@option(
    "--save",
    "save_to",
    type=click.Path(dir_okay=False, readable=False, writable=True, path_type=Path),
    help="Also keep the sketches in this file, for `bottomk query`.",
)
def count(files: tuple[str, ...], save_to: Path | None, **given: Any) -> None:
    """Count keys in files, folders, globs or standard input (-), as `run` would in a topic.

    Reads JSON Lines, a JSON array, CSV, TSV, text, access logs, packed keys, Parquet and Avro,
    plain or in gzip, zstd, bzip2, xz or zip. Results go to stdout, and a summary to stderr.

    \b
    Example:
      bottomk count clicks.jsonl --key user.id --group-by country
    """
    from bottomk.cli.display.printing import print_records
    from bottomk.cli.files.counting import count_files
    from bottomk.cli.files.reading import paths_from, say
    from bottomk.counting.results.records import layouts_of

    plan, printing = plan_from(given, default_grace=None), printing_from(given)
    options, paths = file_options_from(given), paths_from(files)
    if save_to:
        from bottomk.cli.files.saved import check_replaceable, save

        _check_target(save_to, paths)
        check_replaceable(save_to)
    storage, threads = storage_from(given), given["threads"]
    tally, reading = count_files(plan, paths, options, storage=storage, threads=threads)
    if save_to:
        save(save_to, plan, tally.stores)
    try:
        print_records(tally.results(now_ms()), printing, layouts_of(plan))
    finally:
        # Someone who reads only the first results must still hear of rejected rows.
        reading.summarise((tally.totals.late, tally.totals.dropped) if plan.clocks else None)
        if tally.totals.read and not tally.totals.counted:
            say("No record was counted: none has a key and passes --where.")


def _check_target(target: Path, files: Sequence[str]) -> None:
    """Refuses a bad --save before the files are read, which may take long."""
    if not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
        raise ConfigError(f"cannot save to {target}: its directory is missing or read-only")
    if target.exists() and any(path != "-" and target.samefile(path) for path in files):
        raise ConfigError(f"--save would overwrite the input {target}; choose another name")

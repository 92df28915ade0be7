"""bottomk count"""

import logging
import sys
import time
from typing import Any

import click

from .counter_options import counter_options, plan_from
from .options import option

log = logging.getLogger(__name__)


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@option("--format", type=click.Choice(["json", "text", "u64", "csv", "parquet"]))
@counter_options
@option("--json", "as_json", is_flag=True, help="Print output records, one to a line.")
def count(files: tuple[str, ...], as_json: bool, **given: Any) -> None:
    """Count keys in files, or in standard input (-), as `run` would in a topic.

    \b
    Example:
      bottomk count clicks.jsonl --key user.id --group-by country
    """
    import orjson

    from ..counting.offline import OfflineCount
    from ..records.files.reader import FileOptions, read_file
    from .tables import in_reading_order, print_tables

    plan, now_ms = plan_from(given, default_grace=None), time.time_ns() // 1_000_000
    tally = OfflineCount(plan)
    for path in files:
        tally.begin_file()
        for chunk in read_file(path, FileOptions(given["format"]), plan.fields):
            tally.add(chunk.records, now_ms)
    for warning in tally.watch.check(1, [counter.name for counter in plan.counters]):
        log.warning(warning)
    records = in_reading_order(tally.results(now_ms))
    if as_json:
        sys.stdout.buffer.writelines(orjson.dumps(record) + b"\n" for record in records)
    else:
        print_tables(records)

"""bottomk backfill"""

from typing import Any

import click

from bottomk.cli.options.client import client_options, settings_from
from bottomk.cli.options.counter import seed_from
from bottomk.cli.options.declaring import option, repeatable
from bottomk.cli.options.files import file_options, file_options_from, threads_option
from bottomk.cli.options.seed import seed_options
from bottomk.cli.options.storage import memory_option, storage_from
from bottomk.errors import ConfigError, DataError
from bottomk.wall_clock import now_ms


@click.command()
@client_options
@option("--app-id", required=True, metavar="ID", help="The app to add to. It may be running.")
@repeatable("--counter", metavar="NAME", help="Add only to this counter. Repeatable.")
@option("--from-topics", is_flag=True, help="Count what the input topics hold, and no files.")
@option(
    "--complete-from",
    metavar="WHEN",
    help="No event is missing from this time on, so a later `since` moves back to it.",
)
@option("--dry-run", is_flag=True, help="Say what would change, and write nothing.")
@option("--abandon", is_flag=True, help="Give up the backfills that were cut off.")
@seed_options
@file_options
@option("--registry", metavar="URL", help="Schema Registry, for --from-topics.")
@option(
    "--max-cells",
    type=click.IntRange(1),
    metavar="N",
    help="Refuse if a counter would have more groups times windows.  [default: 2000000]",
)
@memory_option
@threads_option
def backfill(files: tuple[str, ...], app_id: str, dry_run: bool, **given: Any) -> None:
    """Count files, or take saved files, into an app, by the counters that it has stored.

    A window that was never published becomes final, one that was final gets a revision, and an
    open one gains keys. Running it again changes nothing more.

    \b
    Example:
      bottomk backfill archive/ -b localhost:9092 --app-id bottomk-visitors --dry-run
    """
    from bottomk.app.names import App
    from bottomk.app.transfers import Transfers
    from bottomk.cli.files import backfilling
    from bottomk.cli.files.reading import counted, paths_from, say
    from bottomk.counting.plan.moments import parse_moment
    from bottomk.counting.plan.options import DEFAULT_MAX_CELLS
    from bottomk.counting.transfer.backfill import Filling, abandon
    from bottomk.counting.transfer.sources import counting_plan
    from bottomk.counting.transfer.steps import check_seed, check_understood
    from bottomk.kafka.cluster import Cluster
    from bottomk.sketch.hashing import hasher_for

    if bool(files) + given["from_topics"] + given["abandon"] != 1:
        raise ConfigError("give one of: files, --from-topics, --abandon")
    app, settings, storage = App(app_id), settings_from(given), storage_from(given)
    hasher = hasher_for(seed_from(given["seed"], given["seed_file"]))
    options, paths = (file_options_from(given), paths_from(files)) if files else (None, [])
    with Transfers(Cluster(settings), app, storage) as transfers:
        check_understood(manifest := transfers.manifest())
        if given["abandon"]:
            number = len(manifest.backfills) if dry_run else transfers.do(abandon(transfers.writer))
            say(f"{'Would give' if dry_run else 'Gave'} up {counted(number, 'backfill')}.")
            return
        check_seed(manifest, hasher)
        max_cells, from_ms, ends = given["max_cells"] or DEFAULT_MAX_CELLS, None, None
        plan = counting_plan(manifest, given["counter"], hasher, max_cells)
        if given["complete_from"]:
            zones = {each.definition.timezone for each in plan.counters if each.calendar}
            zone = zones.pop() if len(zones) == 1 else "UTC"
            from_ms = parse_moment(given["complete_from"], zone, now_ms())
        if options:
            stores = backfilling.from_files(
                manifest, plan, paths, options, storage, from_ms, given["threads"]
            )
        else:
            registry = settings.registry | ({"url": given["registry"]} if given["registry"] else {})
            stores, ends = backfilling.from_topics(
                transfers, manifest, plan, registry, given["schema"], storage
            )
        if from_ms is not None and not any(
            store.rough_sizes(store.cells_in()).any() for store in stores.values()
        ):
            raise DataError("the input has no keys, as after a failed export, so `since` stays")
        filling = Filling(manifest, stores, hasher, transfers.writer, from_ms, ends, max_cells)
        outcome = transfers.do(filling.look() if dry_run else filling.run())
    backfilling.report(outcome, plan, dry_run, from_ms)


# --from-topics and --abandon take none.
next(each for each in backfill.params if each.name == "files").required = False

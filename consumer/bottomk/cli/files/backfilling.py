"""Where `backfill` gets its cells, and what it says of them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bottomk.app.recounting import input_ends, recount, stored_formats
from bottomk.app.transfers import Transfers
from bottomk.cli.files.counting import count_files
from bottomk.cli.files.reading import counted, say
from bottomk.counting.cells.storage import Storage
from bottomk.counting.cells.store import CellStore
from bottomk.counting.cells.totals import Totals
from bottomk.counting.plan.counters import Counter, Plan
from bottomk.counting.plan.durations import format_above
from bottomk.counting.query.saved_codec import Saved, is_saved, read_whole
from bottomk.counting.results.records import iso_time
from bottomk.counting.stages.offline import OfflineCount
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.transfer.backfill import Change, InputEnds, Outcome, size_of, unfinished_ends
from bottomk.counting.transfer.sources import take_saved
from bottomk.errors import ConfigError, DataError
from bottomk.printable import printable
from bottomk.records.files.reader import FileOptions

Stores = dict[str, CellStore]


def from_files(
    manifest: Manifest,
    plan: Plan,
    paths: Sequence[str],
    options: FileOptions,
    storage: Storage,
    complete_from_ms: int | None,
    threads: int | None = None,
) -> Stores:
    """The cells of those counters of the plan that the files have something to say about."""
    saved = [path for path in paths if path != "-" and is_saved(Path(path))]
    stores, names = storage.scratch(plan.counters, plan.hasher).stores, set[str]()
    if events := [path for path in paths if path not in saved]:
        _check_countable(plan)
        is_alike = manifest.value_format.startswith(("csv", "avro", "protobuf"))
        options = replace(options, legacy=manifest.is_legacy and is_alike)
        tally, reading = count_files(plan, events, options, storage=storage, threads=threads)
        reading.summarise()
        _check_counted(tally.totals)
        stores, names = tally.stores, set(tally.stores)
    for path in saved:
        found = read_whole(Path(path), storage)
        try:
            taken = take_saved(found, manifest, stores)
            _check_complete(found, taken, complete_from_ms if len(paths) == 1 else None, path)
        except ConfigError as cause:
            raise ConfigError(f"cannot backfill {path}: {cause}") from None
        names.update(taken)
        if lacking := [name for name in stores if name not in taken]:
            say(f"Warning: {path} has no counter {', '.join(lacking)}.")
    return {name: store for name, store in stores.items() if name in names}


def _check_countable(plan: Plan) -> None:
    for counter in plan.counters:
        needs = [str(field) for field in counter.fields if field.is_metadata]
        needs += ["Kafka's timestamps"] if counter.clock and counter.clock.field is None else []
        if needs:
            raise ConfigError(
                f"the counter {counter.name!r} reads {needs[0]}, which a file lacks. Use "
                "--from-topics, or pick other counters with --counter."
            )


def _check_counted(totals: Totals) -> None:
    if totals.read and not totals.counted:
        raise DataError("no record was counted: none has a key and passes the app's conditions")


def _check_complete(saved: Saved, names: list[str], from_ms: int | None, path: str) -> None:
    for name, state in saved.counter_states.items():
        if name in names and state.incomplete:
            say(f"Warning: {path}: the counter {name!r} is marked as incomplete.")
        since_ms = max(state.since_ms or 0, state.started_ms or 0)
        if name in names and from_ms is not None and since_ms > max(from_ms, 0):
            raise ConfigError(
                f"its counter {name!r} has counted only since {iso_time(since_ms)}, which is "
                "after --complete-from"
            )


def from_topics(
    transfers: Transfers,
    manifest: Manifest,
    plan: Plan,
    registry: dict[str, str],
    schema: str | None,
    storage: Storage,
) -> tuple[Stores, InputEnds]:
    cluster, tally = transfers.cluster, OfflineCount(plan, storage, of_topics=True)
    ends = unfinished_ends(manifest, tally.stores) or input_ends(cluster, manifest)
    formats = stored_formats(manifest, registry, schema)
    recount(cluster, transfers.app, plan, formats, ends, tally, lambda it: say(f"Warning: {it}"))
    totals = tally.totals
    say(
        f"Read {counted(totals.read, 'record')} from {', '.join(ends)}: {totals.skipped:,} "
        f"skipped (no key), {totals.rejected:,} rejected."
    )
    _check_counted(totals)
    return tally.stores, ends


def report(outcome: Outcome, plan: Plan, is_dry: bool, complete_from_ms: int | None) -> None:
    counters, old, new = {each.name: each for each in plan.counters}, outcome.old, outcome.new
    for change in outcome.changes:
        line = _added(change, counters[change.counter])
        if (since_ms := new.stored(change.counter).since_ms) != old.stored(change.counter).since_ms:
            line += f"; `since` moves to {iso_time(since_ms or 0)}"
        print(printable(f"{change.counter}: {line}"))
        if change.too_old.firsts.size:
            say(f"Warning: {_too_old(change, counters[change.counter])}")
    if new.started_ms is not None and complete_from_ms is not None:
        if new.started_ms != old.started_ms:
            print(f"The app's start moves to {iso_time(new.started_ms)}.")
        elif complete_from_ms < new.started_ms:
            say("Note: the app's start moves only in a backfill of all its counters.")
    if {each.digest for each in old.backfills} - {each.digest for each in new.backfills}:
        say("This finishes an earlier run, for which some finals have been waiting.")
    if new.backfills:
        say(
            f"Warning: {counted(len(new.backfills), 'other backfill')} of other input has not "
            "ended, so some finals wait. If it was cut off, run it again, or use --abandon."
        )
    if is_dry:
        say("This was a dry run; nothing was written.")
    elif new != old:
        say("Workers publish the results when they next run; running ones do so now.")


def _added(change: Change, counter: Counter) -> str:
    if not change.cells:
        return "nothing to add"
    line = f"keys for {counted(change.cells, 'cell')}"
    if counter.calendar is None:
        return line
    return (
        f"{line}; windows: {change.new_finals:,} newly final, {change.revised:,} revised, "
        f"{change.open:,} open"
    )


def _too_old(change: Change, counter: Counter) -> str:
    assert counter.calendar is not None
    old = change.too_old
    start_ms = counter.calendar.start_of(int(old.firsts[0]))
    end_ms = counter.calendar.start_of(int(old.lasts[-1]) + 1)
    value = "A longer --retain" if change.retain_ms is None else format_above(change.retain_ms)
    return (
        f"{change.counter}: left out {counted(size_of(old), 'window')} from {iso_time(start_ms)} "
        f"to {iso_time(end_ms)}, past the app's retention. "
        f"{'--retain ' * (change.retain_ms is not None)}{value} would keep them, but raising it "
        "reopens nothing: start a new app with it, and backfill that from these files and a "
        "backup of this one."
    )

"""What a backfill counts with, and how it takes in saved files."""

import dataclasses
from collections.abc import Collection, Mapping

from msgspec.structs import replace

from bottomk.counting.cells.store import CellStore
from bottomk.counting.plan.counters import Plan
from bottomk.counting.query.saved_codec import Saved
from bottomk.counting.state.manifest import Manifest, differences
from bottomk.counting.transfer.placing import with_lateness
from bottomk.errors import ConfigError, did_you_mean
from bottomk.sketch.hashing import Hasher


def counting_plan(
    manifest: Manifest, names: Collection[str], hasher: Hasher, max_cells: int
) -> Plan:
    """The named counters or overlaps, or all, as the app reads records. No event is late."""
    known = dict.fromkeys(each.name.partition("/")[0] for each in manifest.counters)
    for name in (name for name in names if name not in known):
        raise ConfigError(f"the app has no counter {name!r}; {did_you_mean(name, known)}")
    counters = tuple(
        dataclasses.replace(
            each.counter(),
            definition=replace(each.definition, grace_ms=None, legacy=manifest.is_legacy),
        )
        for each in manifest.counters
        if not names or each.name.partition("/")[0] in names
    )
    return Plan(counters, (), hasher, idle_timeout_ms=0, max_cells=max_cells)


def take_saved(saved: Saved, manifest: Manifest, stores: Mapping[str, CellStore]) -> list[str]:
    """Add a file's cells to the stores of the same names, and return those names."""
    theirs = {name: state.store for name, state in saved.counter_states.items()}
    if backup := saved.backup:
        theirs = dict(backup.stores)
        if backup.manifest.reading != manifest.reading:
            raise ConfigError("its app and this one read records as different releases do")
    fingerprints = {state.seed_fingerprint for state in saved.counter_states.values()}
    if fingerprints - {manifest.seed_fingerprint}:
        raise ConfigError("it was counted with another seed than the app")
    if not (names := [name for name in theirs if name in stores]):
        raise ConfigError(
            f"it has the counters {', '.join(theirs)}, and none of {', '.join(stores)}"
        )
    for name in names:
        own = manifest.stored(name).definition
        # The grace decides only which events are late, and that is decided anew.
        found = replace(theirs[name].counter.definition, grace_ms=own.grace_ms)
        if found != own:
            raise ConfigError(
                f"its counter {name!r} differs from the app's: it has {differences(own, found)}"
            )
        for batch in theirs[name].export():
            stores[name].merge(with_lateness(batch))
    return names

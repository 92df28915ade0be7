"""Takes a backup of an app that may be running.

The state is read to its end twice. The first reading gives the offsets: the furthest in any state
partition, so that every final which had been published is closed in the backup too. Deltas are
acknowledged before their progress is announced, so the second reading has all their cells. It may
have more, which does no harm.
"""

from msgspec.structs import replace

from bottomk.counting.plan.calendar import BEFORE_ALL
from bottomk.counting.state.backup import Backup, furthest
from bottomk.counting.state.partition_state import StoredApp
from bottomk.counting.transfer.steps import ReadApp, ReadManifest, Transfer, check_understood
from bottomk.errors import ConfigError


def back_up() -> Transfer[tuple[Backup, list[str]]]:
    """Also returns the counters of which some state partitions have expired more than others."""
    while True:
        app: StoredApp = yield ReadApp()
        manifest, point = app.manifest, furthest(app)
        check_understood(manifest)
        app = yield ReadApp()
        if app.manifest == manifest == (yield ReadManifest()):
            break
    later = furthest(app)
    assert point.published is not None
    assert later.published is not None
    if manifest.inputs_version and not point.progress:
        raise ConfigError("an input topic was made anew; let a worker run before the backup")
    marker = replace(later.published, first_open=point.published.first_open)
    # Each state partition expires its own windows, but a backup has one limit for all. One that
    # trails may still owe a final, a revision or an overlap for the windows in between.
    behind = [
        stored.name
        for stored in manifest.counters
        if (limit := marker.first_retained.get(id := str(stored.id), BEFORE_ALL)) > BEFORE_ALL
        and any(each.bookmark.first_retained.get(id, BEFORE_ALL) < limit for each in app.partitions)
    ]
    checkpoint = replace(later, progress=point.progress, published=marker)
    return Backup(manifest, checkpoint, app.stores), behind

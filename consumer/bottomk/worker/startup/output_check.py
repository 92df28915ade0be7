"""Warns when an app's results would be mixed with others' records, overwritten, or split."""

import logging
import time
from contextlib import suppress

from bottomk.app.output_records import has_state, published_series
from bottomk.app.output_topic import other_writers
from bottomk.app.state_commits import decode_state_commit
from bottomk.counting.plan.counters import Plan
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.errors import Denied, Unavailable
from bottomk.worker.options import RunOptions

log = logging.getLogger(__name__)

# How many of each partition's newest records are read, for a new app and at a later start.
_FIRST_SAMPLE, _LATER_SAMPLE = 1000, 100
_LONGEST_PAUSE_S = 60


def check_output_topic(cluster: Cluster, options: RunOptions, plan: Plan) -> None:
    if cluster.is_embedded:
        return
    name, manifests = options.output, (options.app.state_topic, 0)
    is_new = not (cluster.describe([manifests[0]]) and cluster.ends([manifests])[manifests])
    try:
        others = other_writers(
            cluster, name, options.app, _FIRST_SAMPLE if is_new else _LATER_SAMPLE
        )
    except Denied:
        log.info("the check for others' records in %r was skipped; it needs Read on it", name)
        return
    ours = {f"{kind}:{series}" for kind, series in published_series(plan)}
    for app_id, theirs in sorted(others.series.items()):
        if ours & theirs and has_state(cluster, app_id):
            log.warning(
                "the app %r also publishes %s to %r, so where the group and the window are the "
                "same, each app overwrites the other's results. Use another name or --output.",
                app_id,
                " and ".join(repr(each.partition(":")[2]) for each in sorted(ours & theirs)),
                name,
                extra={"event": "overwriting"},
            )
    if is_new and others.descriptions:
        log.warning(
            "the output topic %r already holds %s. If it is not meant to be shared, stop and give "
            "--output another name.",
            name,
            " and ".join(others.descriptions),
        )
        options.confirm_sharing()


class SplitOutputCheck:
    """Looks at where the state partitions' owners publish: often at first, then once a minute."""

    def __init__(self, cluster: Cluster, options: RunOptions, partitions: range) -> None:
        self._cluster, self._app, self._output = cluster, options.app, options.output
        self._places = [(options.app.state_topic, each) for each in partitions]
        self._due_at, self._pause_s = 0.0, 1

    def step(self) -> None:
        if time.monotonic() >= self._due_at:
            with suppress(Unavailable):
                self._look()
            self._due_at = time.monotonic() + self._pause_s
            self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)

    def _look(self) -> None:
        commits = self._cluster.commits(self._app.merge_group, self._places).values()
        notes = filter(None, (decode_state_commit(each.metadata) for each in commits))
        if others := {each.output for each in notes} - {self._output, None}:
            log.warning(
                "the results of the app %r are split: this worker publishes to %r, and another "
                "has published to %s. Give all its workers one --output. If you are moving the "
                "output, the new topic gets the results that are still retained.",
                self._app.id,
                self._output,
                " and ".join(sorted(map(repr, others))),
                extra={"event": "split_output"},
            )

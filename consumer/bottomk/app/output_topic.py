"""Looking through an output topic: for other writers' records, and for results to delete."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from bottomk.app.names import App
from bottomk.app.output_records import APP_HEADER, Apps, Origin, has_state, origin_of
from bottomk.kafka.cluster import Cluster, topic_places
from bottomk.kafka.publisher import Outgoing, Publisher
from bottomk.kafka.scanning import from_beginning, read_to_end, skip


class OtherWriters(NamedTuple):
    descriptions: list[str]
    # By app, the names of the series that it publishes, as in "distinct:visitors".
    series: dict[str, set[str]]


def other_writers(cluster: Cluster, topic: str, app: App, sampled: int) -> OtherWriters:
    """Those who wrote the `sampled` newest records of each partition, except for this app."""
    places = topic_places(cluster.describe([topic]))
    starts, ends = cluster.starts(places), cluster.ends(places, stable=True)
    offsets = {at[1]: max(starts[at], ends[at] - sampled) for at in places}
    writers: dict[tuple[int | None, bytes | int | None], Origin | None] = {}
    for message in read_to_end(cluster, topic, offsets, app.merge_group, skip) if places else ():
        key = message.partition(), message.key() or message.offset()
        if message.value() is None:
            writers.pop(key, None)
        else:
            writers[key] = origin_of(message)
        # A busy topic may never reach its end.
        if len(writers) > 2 * sampled * len(places):
            break
    app_ids = {origin.app_id for origin in writers.values() if origin}
    found = [f"results of the app {id!r}" for id in sorted(filter(None, app_ids - {app.id}))]
    found += ["results of an unknown app"] * (app_ids == {None})
    found += ["records that bottomk did not write"] * (None in writers.values())
    others = [each for each in writers.values() if each and each.app_id != app.id]
    series: dict[str, set[str]] = {}
    # An app's status lists all that it now publishes, so it outranks the app's results.
    for origin in sorted(others, key=lambda each: each.is_status):
        if origin.app_id and not origin.is_status:
            series.setdefault(origin.app_id, set()).add(origin.series_name)
        elif origin.app_id and origin.series_ids is not None:
            series[origin.app_id] = {id.rpartition(":")[0] for id in origin.series_ids}
    return OtherWriters(found, series)


class Result(NamedTuple):
    partition: int
    key: bytes
    origin: Origin


def find_results(
    cluster: Cluster, topic: str, app: App, is_wanted: Callable[[Origin], bool]
) -> tuple[Apps, list[Result]]:
    """The wanted records that are the latest of their key, unless they are another app's."""
    partitions = range(cluster.require([topic])[topic].partitions)
    apps, found = Apps(partial(has_state, cluster)), dict[tuple[int, bytes], Origin]()
    for message in read_to_end(cluster, topic, from_beginning(partitions), app.merge_group, skip):
        place = message.partition() or 0, message.key() or b""
        found.pop(place, None)
        if origin := origin_of(message):
            apps.note(origin)
            if place[1] and origin.app_id in (app.id, None) and is_wanted(origin):
                found[place] = origin
    return apps, [Result(*place, origin) for place, origin in found.items()]


def delete_results(publisher: Publisher, topic: str, app: App, results: list[Result]) -> None:
    headers = [(APP_HEADER, app.id.encode())]
    for partition, key, _ in results:
        publisher.send(Outgoing(topic, None, key, partition, headers))
    publisher.wait()

"""A reader's copy of an app's cells. It joins no group, so any number of them can run."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Message

from bottomk.app.names import App
from bottomk.app.stored_state import read_manifest, unreadable
from bottomk.counting.cells.cell_file import DamagedCache
from bottomk.counting.cells.storage import Storage, StoreSet
from bottomk.counting.query.counter_state import (
    CounterStates,
    NeedsOf,
    counter_states_of,
    partitions_for,
    reading_plan,
    wanted_by,
)
from bottomk.counting.state.manifest import Manifest, is_known_id
from bottomk.counting.state.partition_state import (
    Bookmark,
    PartitionState,
    StoredApp,
    cache_identity,
)
from bottomk.errors import ConfigError, DataError, LossError
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.damage import Damage
from bottomk.kafka.scanning import read_to_end

log = logging.getLogger(__name__)

# So much is fetched before any of it is taken in.
_STEP_BYTES = 32 << 20


class StateCopy:
    """Reading its cells raises DamagedCache if those on disk are damaged; `close` it then.

    `seed` is the app's, if known. It tells which state partition holds a group.
    """

    def __init__(
        self,
        cluster: Cluster,
        app: App,
        storage: Storage | None = None,
        accept_loss: bool = False,
        seed: int = 0,
    ) -> None:
        self._cluster, self._app, self._storage = cluster, app, storage or Storage()
        self._accept_loss, self._seed = accept_loss, seed
        self._cells: StoreSet | None = None
        self._partitions: dict[int, PartitionState] = {}
        self._manifest: Manifest | None = None
        # The topic's id and the end of its manifests, as of the last look at those.
        self._looked_at: tuple[str, int] | None = None
        self._has_news = False
        # As of the end of the last update. None while the copy is being made anew.
        self.counter_states: CounterStates | None = None

    @property
    def stored_app(self) -> StoredApp:
        """As of the last update. The next one changes it."""
        assert self._manifest is not None
        return StoredApp(self._manifest, list(self._partitions.values()))

    def read(
        self, needs_of: NeedsOf | None = None, on_progress: Callable[[float], None] | None = None
    ) -> CounterStates:
        """Bring the copy up to date, waiting out short outages, and `save` it.

        Unless it is kept on disk, it holds only the hashes that are needed. `on_progress` is told
        the share that has been read.
        """
        if not self._storage.is_lasting:
            self.close()
        try:
            return self._read(needs_of, on_progress)
        except DamagedCache as damage:
            log.warning("%s; reading them from Kafka again", damage)
            self.close()
            return self._read(needs_of, on_progress)

    def _read(
        self, needs_of: NeedsOf | None, on_progress: Callable[[float], None] | None
    ) -> CounterStates:
        states = self._cluster.retrying(partial(self.update, nullcontext, needs_of, on_progress))
        self.save()
        return states

    def update(
        self,
        exclusive: Callable[[], AbstractContextManager[object]] = nullcontext,
        needs_of: NeedsOf | None = None,
        on_progress: Callable[[float], None] | None = None,
    ) -> CounterStates:
        """Read what is new, up to the topic's end. Raises Unavailable, and can be tried again.

        The copy changes only inside `exclusive()`, which never waits for Kafka. Between two of
        those, `counter_states` may be read. Up to 32 MB of news come in one.
        """
        cluster, topic = self._cluster, self._app.state_topic
        if not (found := cluster.find([topic]).get(topic)):
            with exclusive():
                self.close()
            raise ConfigError(f"there is no state topic {topic!r}; check the app id")
        places = [(topic, partition) for partition in range(found.partitions)]
        ends = {at: end for (_, at), end in cluster.ends(places, stable=True).items()}
        if self._looked_at != (found.id, ends[0]):
            manifest, _ = read_manifest(cluster, self._app, self._accept_loss)
            starts = {at: start for (_, at), start in cluster.starts(places).items()}
            with exclusive():
                self.close()
                if manifest is None:
                    raise ConfigError(f"the app {self._app.id!r} has stored nothing yet")
                self._open(manifest, found.id, needs_of, starts, ends)
            self._looked_at = found.id, ends[0]
        offsets = {
            at: state.next_offset or OFFSET_BEGINNING
            for at, state in self._partitions.items()
            if state.next_offset < ends[at]
        }
        unread = partial(self._unread, ends)
        total = unread()
        for messages, is_last in self._steps(offsets):
            with exclusive():
                for message in messages:
                    self._take(message)
                if is_last:
                    self._reach(ends)
            if on_progress and total:
                on_progress(1 - unread() / total)
        assert self.counter_states is not None
        return self.counter_states

    def _open(
        self,
        manifest: Manifest,
        topic_id: str,
        needs_of: NeedsOf | None,
        starts: dict[int, int],
        ends: dict[int, int],
    ) -> None:
        plan, partitions = reading_plan(manifest), list(manifest.cell_partitions)
        bookmarks: dict[int, Bookmark] = {}
        # Without an id, a topic that was made anew cannot be told from the old one.
        if self._storage.is_lasting and is_known_id(topic_id):
            name, identity = f"{self._app.state_topic}/reader", cache_identity(manifest, topic_id)
            cells = self._storage.open(plan.counters, plan.hasher, name, identity)
            if cells.checkpoint:
                bookmarks = msgspec.msgpack.decode(cells.checkpoint, type=dict[int, Bookmark])
            if not all(
                starts[at] <= each.next_offset <= ends[at] for at, each in bookmarks.items()
            ):
                cells.discard("the cells on disk do not fit the state topic's offsets")
                bookmarks = {}
        elif needs_of:
            needs = needs_of([counter for counter in plan.counters if counter.published])
            cells = self._storage.scratch(plan.counters, plan.hasher, wanted_by(needs))
            partitions = partitions_for(needs, manifest, self._seed)
        else:
            cells = self._storage.scratch(plan.counters, plan.hasher)
        self._cells, self._manifest = cells, manifest
        self._partitions = {
            at: PartitionState(plan, manifest, cells, bookmarks.get(at)) for at in partitions
        }

    def _unread(self, ends: dict[int, int]) -> int:
        return sum(max(ends[at] - each.next_offset, 0) for at, each in self._partitions.items())

    def _steps(self, offsets: dict[int, int]) -> Iterator[tuple[list[Message], bool]]:
        step, size, app = list[Message](), 0, self._app

        def on_damage(damage: Damage) -> None:
            self._lose(damage.partition, LossError(str(damage)))

        if offsets:
            for message in read_to_end(
                self._cluster, app.state_topic, offsets, app.merge_group, on_damage
            ):
                step.append(message)
                if (size := size + len(message) + 1000) > _STEP_BYTES:
                    yield step, False
                    step, size = [], 0
        yield step, True

    def _take(self, message: Message) -> None:
        partition, offset = message.partition() or 0, message.offset() or 0
        self._has_news = True
        try:
            self._partitions[partition].read(offset, message.key() or b"", message.value())
        except DataError as cause:
            self._lose(partition, unreadable(message, cause))

    def _lose(self, partition: int, loss: LossError) -> None:
        if not self._accept_loss:
            # The copy has moved past the record, so another try must begin again.
            self._looked_at, self._has_news = None, False
            raise loss from None
        log.warning("%s", loss.cause)
        self._partitions[partition].bookmark.damaged = True

    def _reach(self, ends: dict[int, int]) -> None:
        assert self._manifest is not None
        for at, state in self._partitions.items():
            state.pass_to(ends[at])
            state.expire()
        for store in self._cells.stores.values() if self._cells else ():
            store.renumber()
        self.counter_states = counter_states_of(list(self._partitions.values()), self._manifest)

    def save(self) -> None:
        """Write the copy to --state-dir. This changes it, though not what it holds."""
        if self._cells and self._cells.is_lasting and self._has_news:
            bookmarks = {at: state.bookmark for at, state in self._partitions.items()}
            self._cells.save(msgspec.msgpack.encode(bookmarks))
            self._has_news = False

    def close(self) -> None:
        """Let go of the cells. The next update opens them again."""
        if self._cells:
            self._cells.close()
        self._cells = self._manifest = self._looked_at = self.counter_states = None
        self._partitions, self._has_news = {}, False

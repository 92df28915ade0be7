"""Backups and backfills of an app in one process, a step at a time."""

import io
from itertools import islice
from pathlib import Path

import pytest
from msgspec.structs import replace

from bottomk.app.recounting import stored_formats
from bottomk.counting.cells.storage import Storage
from bottomk.counting.query.counter_state import reading_plan
from bottomk.counting.query.saved_codec import decode_whole, encode_backup
from bottomk.counting.stages.effects import Execution, Write
from bottomk.counting.stages.offline import OfflineCount
from bottomk.counting.state.codec import Writer, decode
from bottomk.counting.state.manifest import Manifest, closed_to_version_1
from bottomk.counting.state.partition_state import PartitionState, StoredApp
from bottomk.counting.transfer.backfill import Filling, abandon, unfinished_ends
from bottomk.counting.transfer.backup import back_up
from bottomk.counting.transfer.restore import restore
from bottomk.counting.transfer.sources import counting_plan
from bottomk.counting.transfer.steps import ReadApp, ReadManifest
from bottomk.errors import ConfigError, DataError, LimitError
from bottomk.records.formats.decoders import Formats
from tests.support.local_app import NOW_MS, LocalApp, ms, records_of

DAILY = {"key": "user", "window": "1d", "time_field": "time", "retain": "15d"}
FROZEN = bytes.fromhex((Path(__file__).parents[2] / "fixtures" / "backup-v3.hex").read_text())


def day(number, *users):
    return [{"user": user, "time": f"2025-12-{number:02}T01:00:00Z"} for user in users]


class App(LocalApp):
    def __init__(self, overlaps=None, **options):
        super().__init__(DAILY | options, {"users": {}}, overlaps, idle_timeout="100w")
        self.manifest, self.writer = replace(self.manifest, version=2), Writer(b"commands")

    def begun(self):
        """The 20th is final at 2 and revised to 3, and the 22nd is open."""
        self.send(*day(20, 1, 2), *day(22, 1), *day(20, 3))
        self.tick()
        return self

    def stored(self):
        plan = reading_plan(self.manifest)
        cells = Storage().scratch(plan.counters, plan.hasher)
        states = [PartitionState(plan, self.manifest, cells) for _ in self.state]
        for state, log in zip(states, self.state.values(), strict=True):
            for offset, record in log.fetch(0):
                state.read(offset, record.key, record.value)
            state.expire()
        return StoredApp(self.manifest, states)

    def steps(self, transfer):
        """Carries out one effect at a time, and yields it."""
        for effect in (execution := Execution(transfer)):
            match effect:
                case ReadManifest():
                    execution.answer = self.manifest
                case ReadApp():
                    execution.answer = self.stored()
                case Write(records):
                    for record in records:
                        if record.partition:
                            self.state[record.partition].append(record)
                        else:
                            self.manifest = decode(record.value)[1]
            yield effect
        self.result = execution.result

    def do(self, transfer, steps=None):
        list(islice(self.steps(transfer), steps))
        self.restart()
        self.tick()
        return None if steps else self.result

    def filling(self, events, **given):
        tally = OfflineCount(plan := counting_plan(self.manifest, (), self.plan.hasher, 1000))
        tally.add(records_of(events, plan), NOW_MS)
        return Filling(self.manifest, tally.stores, plan.hasher, self.writer, **given).run()

    def finals(self):
        """By the last day of the window: its final figure and its count."""
        return {
            int(each["window"]["end"][8:10]) - 1: (each["estimate"], each["count"])
            for each in self.results()
            if each["final"]
        }


# Look, hold, read, decide and write: all but the release.
UNTIL_WRITTEN = 7


def test_a_window_is_revised_only_if_it_was_published():
    app = App().begun()
    events = day(1, 9) + day(10, 1, 2, 3) + day(20, 3, 4) + day(21, 5) + day(22, 6)
    (change,) = app.do(app.filling(events)).changes
    assert change[:5] == ("users", 4, 2, 1, 1)
    assert change.too_old.firsts.size == 1
    app.send(*day(23, 1))
    app.tick()
    assert app.finals() == {10: (3, 3), 20: (2, 4), 21: (1, 1), 22: (2, 2)}
    revised = [each["window"]["start"][8:10] for each in app.results() if "revised" in each]
    assert revised == ["20"]


def test_keys_that_the_app_has_revise_nothing():
    app = App().begun()
    before = app.manifest
    assert app.do(app.filling(day(20, 1, 3) + day(22, 1))).changes[0].cells == 0
    assert app.manifest == before


def test_a_filled_window_was_published():
    app = App(fill_empty=True).begun()
    app.do(app.filling(day(18, 1) + day(21, 5)))
    assert app.finals() == {18: (1, 1), 19: (0, 0), 20: (2, 3), 21: (0, 1)}


def test_the_earlier_side_of_a_final_overlap_was_published():
    app = App({"again": {"a": "users", "b_earlier_by": "1d"}}).begun()
    (before,) = (each for each in app.results("overlap") if each["final"])
    app.do(app.filling(day(18, 1) + day(19, 1)))
    (after,) = (each for each in app.results("overlap") if each["window"] == before["window"])
    assert (after["jaccard"], after["revised"]["jaccard"]["estimate"]) == (before["jaccard"], 1 / 3)
    assert app.finals() == {18: (1, 1), 19: (0, 1), 20: (2, 3)}


def test_a_pane_of_a_published_hopping_window_is_late_for_the_earlier_ones():
    app = App(window="2d", hop="1d").begun()
    app.do(app.filling(day(18, 7) + day(19, 8)))
    assert app.finals() == {18: (1, 1), 19: (1, 2), 20: (2, 4), 21: (2, 3)}


@pytest.mark.parametrize("is_abandoned", [False, True])
def test_a_killed_backfill_holds_its_windows_past_their_retention(is_abandoned):
    app, events = App(retain="3d").begun(), day(21, 5) + day(22, 6)
    app.do(app.filling(events), UNTIL_WRITTEN)
    app.send(*day(23, 1), *day(30, 1))
    app.tick()
    app.tick()
    assert app.finals() == {20: (2, 3), 23: (1, 1)}
    app.do(abandon(app.writer) if is_abandoned else app.filling(events))
    assert app.finals() == {20: (2, 3), 21: (1, 1), 22: (2, 2), 23: (1, 1)}
    assert app.manifest.backfills == ()


def test_a_killed_backfill_from_the_topics_is_finished_at_the_same_offsets():
    app, ends = App().begun(), {"input": (4,)}
    app.do(app.filling(day(10, 1) + day(11, 1), input_ends=ends), UNTIL_WRITTEN)
    assert unfinished_ends(app.manifest, ["users"]) == ends
    app.do(app.filling(day(11, 1), input_ends=ends))
    assert (app.manifest.backfills, app.finals()[11]) == ((), (1, 1))


def test_the_apps_start_moves_back_and_never_forward():
    app = App()
    app.manifest = replace(app.manifest, started_ms=ms("2025-12-20T12:00"))
    app.restart()
    assert app.begun().results()[0]["since"] == "2025-12-20T12:00:00Z"
    for start in "2025-12-20", "2025-12-25":
        app.do(app.filling(day(20, 1), complete_from_ms=ms(start)))
        assert not any("since" in each for each in app.results())


def test_more_cells_than_the_workers_take_are_refused():
    app = App().begun()
    with pytest.raises(LimitError, match="has 5 cells"):
        app.do(app.filling(day(10, 1) + day(11, 1), max_cells=4))
    assert not app.manifest.is_loaded


def test_a_backfill_waits_for_a_workers_first_marker():
    app = App()
    with pytest.raises(ConfigError, match="no worker of this release"):
        app.do(app.filling(day(20, 1)))


def test_a_backup_has_the_cells_of_its_offsets_whichever_partition_is_read_first():
    app = App().begun()
    early, steps = app.stored(), back_up()
    app.send(*day(22, 7))
    app.tick()
    # One partition was read before the flush, and the other after it.
    next(steps)
    steps.send(early._replace(partitions=[early.partitions[0], app.stored().partitions[1]]))
    steps.send(app.stored())
    with pytest.raises(StopIteration) as end:
        steps.send(app.manifest)
    backup, _ = end.value.value
    store = backup.stores["users"]
    assert [progress.offset for _, progress in backup.checkpoint.progress] == [5]
    assert store.sample(store.cells_in()).hashes.size == 4


def test_the_frozen_backup_restores():
    saved = decode_whole(io.BytesIO(FROZEN).read)
    assert saved.counter_states["users"].first_open == ms("2025-12-22") // 86_400_000
    app = App()
    app.manifest = None
    list(app.steps(restore(saved.backup, app.plan.hasher, app.writer, "ab" * 8, 3)))
    app.commits = dict(saved.backup.checkpoint.progress)
    app.send(*[{}] * 4, *day(20, 4), *day(23, 1))
    app.restart()
    app.tick()
    assert app.finals() == {20: (2, 4), 22: (1, 1)}
    assert (app.status["read"], app.status["skipped"]) == (6, 0)


def test_a_backup_that_is_cut_or_changed_anywhere_is_refused():
    whole = b"".join(encode_backup(decode_whole(io.BytesIO(FROZEN).read).backup))
    for at in range(0, len(whole), 4):
        for damaged in whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]:
            with pytest.raises(DataError):
                decode_whole(io.BytesIO(damaged).read)


@pytest.mark.parametrize(
    "formats",
    [
        Formats("avro", "long"),
        Formats("csv", columns=("a", "", "c"), delimiter="\t"),
        Formats("csv", columns=("a",), delimiter="'", quote=""),
        Formats("csv", columns=("a between b", "c"), delimiter=";", quote="'"),
    ],
    ids=str,
)
def test_the_stored_format_gives_back_the_workers(formats):
    blank = {"instance": "", "seed_fingerprint": "", "counters": (), "next_id": 0, "reading": 2}
    manifest = Manifest(**blank, format=formats.stored, key_format=formats.key)
    assert stored_formats(closed_to_version_1(manifest), {}, None) == formats

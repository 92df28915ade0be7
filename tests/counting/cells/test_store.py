"""Cells in memory and on disk give the same answers, and the disk is only a cache."""

import copy
import logging
import sqlite3

import numpy as np
import pytest

from bottomk.counting.cells.cell_file import CellFile, DamagedCache
from bottomk.counting.cells.storage import Storage
from bottomk.counting.cells.table import CellBatch, cell_names
from bottomk.counting.cells.window_ranges import WindowRanges
from bottomk.counting.plan.options import make_plan
from bottomk.counting.results.windows import Due, measure
from bottomk.sketch.shape import NO_LIMIT
from bottomk.sketch.texts import Texts
from tests.support import reference

pytestmark = pytest.mark.parser
KINDS = ["bottom-k", "threshold"]


def plan_of(k=3000, **options):
    return make_plan({"key": "u", "group_by": "g", "window": "1d", "k": k, **options})


def new_store(plan, memory_bytes):
    return Storage(memory_bytes).scratch(plan.counters, plan.hasher).stores["distinct"]


def add(store, group, pane, hashes, offset=0):
    names = cell_names(np.array([pane]), np.zeros(1, np.int64), [Texts.of_values([group])])
    limits = np.array([NO_LIMIT], np.uint64)
    store.merge(CellBatch(names, np.array([hashes.size]), limits, hashes), offset)


def hashes_of(random, size):
    return random.integers(1, 2**64, size, np.uint64)


def filled(store, seed=0, steps=60):
    """Cells of all sizes, which share many keys and are added to again and again."""
    random, truth = np.random.default_rng(seed), {}
    everyone = hashes_of(random, 30_000)
    for step in range(steps):
        place = "abc"[random.integers(3)], int(random.integers(8))
        hashes = random.choice(everyone, random.choice([0, 5, 2500, 9000]))
        add(store, *place, hashes, step)
        truth.setdefault(place, set()).update(hashes.tolist())
    return truth


def cells_of(store, group, first, last):
    number = store.groups.find(Texts.pack([b"\1\0" + group.encode()]))
    return store.cells_of(number, first, last)


def as_lists(sample):
    return sample.hashes.tolist(), sample.limit


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("memory_bytes", [0, 1_000_000, 1 << 40])
def test_any_union_is_the_sketch_of_its_keys_whatever_is_on_disk(kind, memory_bytes):
    store = new_store(plan_of(sketch=kind), memory_bytes)
    truth = filled(store)
    for group in "abc":
        for first, last in (0, 7), (2, 4), (5, 5), (9, 9):
            keys = set().union(*(truth.get((group, pane), ()) for pane in range(first, last + 1)))
            found = as_lists(store.sample(cells_of(store, group, first, last)))
            assert found == reference.sample(kind, 3000, keys)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("memory_bytes", [0, 300_000, 1 << 40])
def test_hopping_windows_are_measured_alike_with_any_memory(kind, memory_bytes):
    store = new_store(plan_of(sketch=kind, window="3d", hop="1d"), memory_bytes)
    truth, seen = filled(store), 0
    for measured in measure(store, Due(np.zeros(0, np.int64))):
        groups = store.groups.texts(measured.groups).tolist()
        for group, window, size, limit in zip(groups, *measured[1:4], strict=True):
            panes = range(window - 2, window + 1)
            keys = set().union(*(truth.get((group[2:].decode(), pane), ()) for pane in panes))
            hashes, right_limit = reference.sample(kind, 3000, keys)
            assert (size, limit) == (len(hashes), right_limit)
            seen += 1
    assert seen == len({(group, pane + later) for group, pane in truth for later in range(3)})


@pytest.fixture
def hashes_read(monkeypatch):
    sizes, read = [], CellFile.read

    def counting(self, blocks, starts, wanted):
        sizes.append(int(wanted.sum()))
        return read(self, blocks, starts, wanted)

    monkeypatch.setattr(CellFile, "read", counting)
    return sizes


def test_a_union_reads_only_the_fronts_and_a_late_key_reads_nothing(hashes_read):
    store, random = new_store(plan_of(k=10_000), 1 << 40), np.random.default_rng(1)
    for pane in range(40):
        add(store, "a", pane, hashes_of(random, 20_000))
    store.spill()
    assert store.sample(store.cells_in()).hashes.size == 10_000
    assert 10_000 <= sum(hashes_read) < 30_000
    hashes_read.clear()
    add(store, "a", 3, np.array([1], np.uint64))
    assert not hashes_read
    assert store.sample(cells_of(store, "a", 3, 3)).hashes[0] == 1


def test_buffers_stay_within_the_budget_and_idle_cells_leave_first():
    store, random = new_store(plan_of(), 4_000_000), np.random.default_rng(2)
    for pane in range(200):
        add(store, "idle", pane, hashes_of(random, 4000), pane)
        add(store, "busy", 0, hashes_of(random, 10), pane)
        assert store.buffer_bytes + store.index_bytes <= 2_200_000
    assert store.summarise(store.cells_in())[0].sum() == 200 * 3000 + 2000
    assert store._runs["block"][store.groups.find(Texts.pack([b"\4\0busy"]))] == 0


def test_reading_changes_nothing():
    store = new_store(plan_of(), 1_000_000)
    filled(store)
    add(store, "a", 1, hashes_of(np.random.default_rng(3), 5000))
    before = copy.deepcopy([store._pool._arena, store._pool._buffers, store._runs])
    cells = store.cells_in()
    store.summarise(cells), store.sample(cells), list(store.export())
    after = [store._pool._arena, store._pool._buffers, store._runs]
    assert all(map(np.array_equal, before, after))


def test_a_cell_knows_the_offset_of_its_last_change():
    store, keys = new_store(plan_of(), 1 << 40), np.array([5, 6], np.uint64)
    add(store, "a", 0, keys, 10)
    add(store, "b", 0, keys, 20)
    add(store, "a", 0, keys, 30)
    assert [store.changed_since(offset).tolist() for offset in (10, 11, 21)] == [[0, 1], [1], []]


def opened(folder, plan, identity=b"app", memory_bytes=1 << 40):
    return Storage(memory_bytes, folder).open(plan.counters, plan.hasher, "app/one", identity)


def contents(cells):
    store = cells.stores["distinct"]
    return {
        store.names.texts(one).tolist()[0]: (as_lists(store.sample(one)), store.last_change(one))
        for one in store.cells_in()[:, None]
    }


@pytest.fixture
def saved(tmp_path):
    cells = opened(tmp_path / "state", plan_of(), memory_bytes=1_000_000)
    filled(cells.stores["distinct"])
    cells.save(b"offset 60")
    expected = contents(cells)
    cells.close()
    return tmp_path / "state", expected


def test_a_folder_keeps_cells_and_their_checkpoint_for_one_identity(saved):
    folder, expected = saved
    assert [path.stat().st_mode & 0o777 for path in (folder, folder / "app")] == [0o700, 0o700]
    cells = opened(folder, plan_of())
    assert (cells.checkpoint, contents(cells)) == (b"offset 60", expected)
    cells.close()
    other = opened(folder, plan_of(), b"after a reset")
    assert (other.checkpoint, contents(other)) == (None, {})


def test_two_users_of_one_folder_do_not_meet(saved):
    folder, expected = saved
    first, second = opened(folder, plan_of()), opened(folder, plan_of(), b"another")
    filled(second.stores["distinct"], seed=9)
    second.save(b"theirs")
    assert contents(first) == expected != contents(second)


def whole_or_nothing(folder, expected):
    cells = opened(folder, plan_of())
    try:
        found = cells.checkpoint, contents(cells)
    except DamagedCache:
        assert not list(folder.rglob("*.cells"))
        return False
    finally:
        cells.close()
    assert found in [(b"offset 60", expected), (None, expected), (None, {})]
    return bool(found[1])


def test_a_damaged_file_never_gives_a_wrong_cell(saved):
    folder, expected = saved
    (path,) = folder.rglob("*.cells")
    whole, random, survived = path.read_bytes(), np.random.default_rng(4), []
    places = [*random.integers(len(whole), size=20), *random.integers(120, size=10)]
    for at in places:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x20]) + whole[at + 1 :])
        survived.append(whole_or_nothing(folder, expected))
    for size in 0, 100, len(whole) // 2:
        path.write_bytes(whole[:size])
        assert not whole_or_nothing(folder, expected)
    assert not all(survived)


@pytest.mark.parametrize("table", ["pages", "blocks", "marks"])
def test_a_lost_row_is_noticed(saved, table):
    folder, expected = saved
    database = sqlite3.connect(next(folder.rglob("*.cells")))
    with database:
        pick = "min" if table == "marks" else "max"
        database.execute(f"delete from {table} where id = (select {pick}(id) from {table})")
    database.close()
    assert not whole_or_nothing(folder, expected)


def test_expiry_frees_disk_and_numbers(tmp_path):
    cells, random = opened(tmp_path, plan_of(), memory_bytes=1_000_000), np.random.default_rng(5)
    store, sizes = cells.stores["distinct"], []
    for pane in range(300):
        add(store, f"group {pane}", pane, last := hashes_of(random, 2500))
        store.expire(pane - 19)
        store.renumber()
        sizes.append(sum(path.stat().st_size for path in tmp_path.rglob("*.cells")))
    assert (store.size, store.numbered <= 40, store.groups.size <= 40) == (20, True, True)
    assert 0 < max(sizes) < 3 * 20 * 2500 * 8
    assert store.sample(store.cells_in(299)).hashes.tolist() == sorted(last.tolist())


def test_a_full_disk_gives_one_warning_and_loses_nothing(tmp_path, caplog):
    cells, right = opened(tmp_path, plan_of(), memory_bytes=0), opened(None, plan_of())
    cells._file._database.execute("pragma max_page_count = 12")
    with caplog.at_level(logging.WARNING):
        filled(cells.stores["distinct"])
        cells.save(b"offset 60")
    filled(right.stores["distinct"])
    assert [sample for sample, _ in contents(cells).values()] == [
        sample for sample, _ in contents(right).values()
    ]
    assert ["disk is full" in each.message for each in caplog.records] == [True]
    cells.close()
    assert opened(tmp_path, plan_of()).checkpoint is None


def test_a_folder_that_cannot_be_made_gives_a_warning(tmp_path, caplog):
    (tmp_path / "file").touch()
    cells = opened(tmp_path / "file" / "state", plan_of(), memory_bytes=0)
    assert len(filled(cells.stores["distinct"])) == cells.stores["distinct"].size
    assert "cannot use the --state-dir" in caplog.text


def test_ranges_of_windows_subtract_as_sets_do():
    random = np.random.default_rng(6)

    def some():
        groups, firsts, lengths = random.integers((3, 30, 6), size=(random.integers(8), 3)).T
        return WindowRanges(groups, firsts, firsts + lengths).joined()

    def as_set(ranges):
        return set(zip(*(each.tolist() for each in ranges.windows()), strict=True))

    for ours, theirs in ((some(), some()) for _ in range(200)):
        assert as_set(ours.without(theirs)) == as_set(ours) - as_set(theirs)

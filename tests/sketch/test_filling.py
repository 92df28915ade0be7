import gc
import itertools
import threading
from functools import cache

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

from bottomk import Sketch
from bottomk.errors import ConfigError
from bottomk.sketch import filling
from bottomk.sketch.keys import arrow, batches
from bottomk.sketch.pool import Pool
from bottomk.sketch.shape import KINDS
from tests.support import reference

SIZE, K = 6000, 50
NUMBERS = np.random.default_rng(0).integers(4000, size=SIZE)
TEXTS = [None if number % 11 == 0 else f"{number:x}-" * (number % 7) for number in NUMBERS.tolist()]
COLUMNS = {
    "numpy integers": lambda: NUMBERS,
    "numpy small integers": lambda: NUMBERS.astype(np.int16),
    "numpy bytes": lambda: np.array([each or "" for each in TEXTS], "S"),
    "Arrow integers": lambda: pa.array(NUMBERS),
    "Arrow strings": lambda: pa.array(TEXTS),
    "Arrow chunks": lambda: pa.chunked_array([TEXTS[at : at + 75] for at in range(0, SIZE, 75)]),
    "Arrow dictionary": lambda: pa.array(TEXTS).dictionary_encode(),
    "Polars strings": lambda: pl.Series(TEXTS),
}


@cache
def expected(kind, keys):
    return reference.Hash(0).sketch_bytes(
        kind, K, [each for each in keys if each not in ("", None)]
    )


@pytest.fixture
def started(monkeypatch):
    """Makes small columns count as large, and lists the threads that are started."""
    monkeypatch.setattr(filling, "_THREAD_KEYS", 1000)
    monkeypatch.setattr(filling, "_MAX_RUN", 700)
    monkeypatch.setattr("bottomk.threads.usable_cores", lambda: 3)
    for module in arrow, batches:
        monkeypatch.setattr(module, "BATCH_ROWS", 300)
    threads, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda own: (threads.append(own), start(own)))
    yield threads
    assert not any(each.is_alive() for each in threads)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", COLUMNS)
def test_any_number_of_threads_gives_the_same_bytes(started, kind, name):
    keys = tuple(NUMBERS.tolist() if "integers" in name else TEXTS)
    for threads in (1, 2, None, 100):
        started.clear()
        sketch = Sketch(k=K, kind=kind)
        sketch.update(COLUMNS[name](), threads=threads)
        assert sketch.to_bytes() == expected(kind, keys)
        assert (threads != 1) <= len(started) <= (threads != 1) * min(threads or 3, SIZE // 1000)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("before", [1, K, 3000, 30_000])
def test_threads_add_to_what_a_sketch_holds(started, kind, before):
    sketch = Sketch(k=K, kind=kind)
    sketch.update(range(-before, 0))
    sketch.update(NUMBERS.astype(np.int16))
    assert sketch.to_bytes() == expected(kind, (*range(-before, 0), *NUMBERS.tolist()))


@pytest.mark.parametrize("kind", KINDS)
def test_threads_may_stay_alone_or_take_turns_at_any_point(started, kind):
    """The column begins with few distinct keys, so one thread's limit falls before another's."""
    chance = np.random.default_rng(0)
    for _ in range(40):
        few, size = (int(2 ** chance.uniform(0, 16)) for _ in range(2))
        parts = chance.integers(few, size=20_000), chance.integers(2**60, size=size)
        keys = np.concatenate(parts)[:: chance.choice([1, -1])]
        alone, shared = Sketch(k=K, kind=kind), Sketch(k=K, kind=kind)
        alone.update(keys, threads=1)
        shared.update(keys, threads=chance.integers(2, 5))
        assert shared == alone


@pytest.mark.parametrize("keys", [NUMBERS[:1999], NUMBERS.tolist(), NUMBERS.astype(object)])
def test_few_keys_and_python_values_start_no_thread(started, keys):
    Sketch(k=K).update(keys, threads=8)
    assert not started


@pytest.mark.parametrize(("name", "calls"), [("add_keys", 0), ("add_keys", 1), ("add_hashes", 2)])
def test_a_failure_at_any_step_is_raised_and_spoils_nothing(started, monkeypatch, name, calls):
    method, made = getattr(Pool, name), itertools.count()

    def fail(*arguments):
        if next(made) == calls:
            raise MemoryError
        return method(*arguments)

    sketch = Sketch(k=K)
    monkeypatch.setattr(Pool, name, fail)
    with pytest.raises(MemoryError):
        sketch.update(NUMBERS, threads=2)
    sketch.update(NUMBERS)
    assert sketch.to_bytes() == expected("bottom-k", tuple(NUMBERS.tolist()))


def test_threads_give_arrow_memory_back(started):
    gc.collect()
    before = pa.total_allocated_bytes()
    Sketch(k=K).update(COLUMNS["Arrow chunks"]())
    assert pa.total_allocated_bytes() == before


@pytest.mark.parametrize(
    ("threads", "error"), [(0, ConfigError), (-1, ConfigError), (1.5, TypeError)]
)
def test_a_wrong_number_of_threads_is_refused(threads, error):
    with pytest.raises(error):
        Sketch().update([1], threads=threads)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("k", [2, 3, K])
def test_a_guessed_limit_changes_nothing(kind, k):
    """Among these, the first guess holds, or the second, or neither. A list makes no guess."""
    chance = np.random.default_rng(k)
    for _ in range(150):
        size, distinct = (int(k * 2 ** chance.uniform(-1, 7)) for _ in range(2))
        keys = (chance.integers(distinct, size=size) + chance.integers(2**30)).astype(np.int32)
        guessed, plain = Sketch(k=k, kind=kind), Sketch(k=k, kind=kind)
        guessed.update(keys)
        plain.update(keys.tolist())
        assert guessed == plain

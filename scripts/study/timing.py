"""The timed part of the study: the paper's claims about speed and size."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from bottomk import Sketch
from bottomk.sketch.hashing import hasher_for
from bottomk.sketch.sizing import (
    DEFAULT_DELTA,
    DEFAULT_EPSILON,
    chernoff_k,
    least_k,
    repetition_sizes,
)
from bottomk_kernels.core.jit import Words, frozen
from bottomk_kernels.core.target import HAS_VECTOR
from bottomk_kernels.sketching.tabulation import hash_under
from bottomk_kernels.sketching.top_byte import keep_candidates

from . import kinds, plots, queues
from .clock import ROUNDS, machine, require, take_turns
from .families import random_keys
from .hashes import keeping_under, multiply_shift, random_words
from .page import Page, paragraphs, span, table, verdict
from .repetitions import PAIR_WORDS, median_estimate, pairs_under, tight_sizes

EPSILON = 0.05
DELTAS = [10.0**-power for power in range(2, 10)]
ONE, ONE_PAPER = "one sketch", "one sketch, paper's size"
TIGHT, PAPER = "repetitions, tight", "repetitions, paper's size"
HASH_FACTOR = 3
PAUSE_K, PAUSE_BATCH, PAUSE_MS = 2**20, 1024, 50


def _sizes(delta: float) -> dict[str, tuple[int, int]]:
    return {
        ONE: (1, least_k("bottom-k", EPSILON, delta)),
        ONE_PAPER: (1, chernoff_k(EPSILON, delta)),
        TIGHT: tight_sizes(EPSILON, delta),
        PAPER: repetition_sizes(EPSILON, delta),
    }


def _estimate(r: int, k: int, keys: Words) -> float:
    if r > 1:
        return median_estimate(r, k, keys)
    sketch = Sketch(k=k)
    sketch.update(keys, threads=1)
    return sketch.estimate().value


def repetitions(page: Page, quick: bool) -> str:
    keys = random_keys(2**16 if quick else 2**23)
    rows = []
    nanoseconds, kilobytes = ({name: [] for name in _sizes(DELTAS[0])} for _ in range(2))
    for delta in DELTAS:
        sizes = _sizes(delta)
        timed = take_turns({name: partial(_estimate, *sizes[name], keys) for name in sizes})
        cells = []
        for name, (r, k) in sizes.items():
            require(abs(timed[name].answer / keys.size - 1) <= EPSILON, name)
            nanoseconds[name].append(1e9 * timed[name].seconds / keys.size)
            kilobytes[name].append(8 * r * k / 1000)
            cells.append(f"{nanoseconds[name][-1]:.2f} ({r} x {k:,})")
        rows.append([f"{delta:.0e}", *cells])
    path, image = page.image("repetitions", "Time per key and memory against delta")
    panels = {"time per key, ns": nanoseconds, "hashes kept, kB": kilobytes}
    plots.against_delta(DELTAS, panels, path)

    verdicts = []
    for one, many, how in ((ONE_PAPER, PAPER, "as in the paper"), (ONE, TIGHT, "tightly")):
        slower = np.divide(nanoseconds[many], nanoseconds[one])
        larger = np.divide(kilobytes[many], kilobytes[one])
        verdicts.append(
            verdict(
                slower.min() > 1 and larger.min() >= 1,
                f"one sketch is faster than repetitions and no larger, with both sized {how}",
                f"repetitions take {span(slower)} times the time and {span(larger)} times"
                " the memory",
            )
        )
    return paragraphs(
        f"{machine()} Epsilon {EPSILON}, {keys.size:,} distinct random keys.",
        image,
        table(["delta", *(f"{name}:<br>ns a key (r x k)" for name in nanoseconds)], rows),
        "\n".join(verdicts),
    )


def _filtered_hash(tables: Words, keys: Words, limit: np.uint64, out: Words) -> int:
    return hash_under(tables, frozen(out[: keep_candidates(tables, keys, limit, out)]), limit, out)


def hash_cost(_page: Page, quick: bool) -> str:
    # The keys stay in the second-level cache, so that memory does not hide a difference.
    keys, passes = frozen(random_keys(2**15)), 4 if quick else 2000
    limit, share, out = np.uint64(2**54 - 1), 2.0**-10, np.empty(keys.size, np.uint64)
    tables, words = hasher_for(0).tables, random_words(0, PAIR_WORDS)

    def repeat(keep: Callable[..., int], drawn: Words) -> int:
        return min(keep(drawn, keys, limit, out) for _ in range(passes))

    ours, theirs = "ours, scalar", "multiply-shift, scalar"
    loops = {ours: (hash_under, tables), theirs: (keeping_under(multiply_shift), words)}
    if HAS_VECTOR:
        loops["ours, vector"] = (_filtered_hash, tables)
    loops["pair-multiply-shift, vector"] = (pairs_under, words)
    timed = take_turns({name: partial(repeat, *loop) for name, loop in loops.items()})
    mean = share * keys.size
    for name, (_, kept) in timed.items():
        require(abs(kept - mean) < 4 * mean**0.5, name)

    ns = {name: 1e9 * seconds / (passes * keys.size) for name, (seconds, _) in timed.items()}
    our_best = min((name for name in ns if name.startswith("ours")), key=ns.__getitem__)
    their_best = min((name for name in ns if "shift" in name), key=ns.__getitem__)
    pairs = {
        "in the same scalar loop": (ours, theirs),
        "each at its fastest": (our_best, their_best),
    }
    return paragraphs(
        f"{machine()} One hash in {1 / share:,.0f} passes the limit.",
        table(["Hash", "ns a key"], ([name, f"{each:.2f}"] for name, each in ns.items())),
        "\n".join(
            verdict(
                ns[a] < HASH_FACTOR * ns[b],
                f"our hash costs under {HASH_FACTOR} times multiply-shift, {how}",
                f"{ns[a] / ns[b]:.1f} times: {a}, against {b}",
            )
            for how, (a, b) in pairs.items()
        ),
    )


def queue(_page: Page, quick: bool) -> str:
    random = random_keys(2**17 if quick else 2**23)
    ascending = np.sort(random)
    default_k = least_k("bottom-k", DEFAULT_EPSILON, DEFAULT_DELTA)
    keepers = {"median buffer": queues.by_buffer, "priority queue": queues.by_heap}
    rows, verdicts = [], []
    for order, hashes in (("random", random), ("descending", ascending[::-1].copy())):
        ratios = []
        for k in [4096] if quick else [4096, default_k, 2**20]:
            timed = take_turns({name: partial(keep, k, hashes) for name, keep in keepers.items()})
            for name, (_, kth) in timed.items():
                require(kth == ascending[k - 1], name)
            buffer, heap = (1e9 * seconds / hashes.size for seconds, _ in timed.values())
            ratios.append(heap / buffer)
            rows.append([order, f"{k:,}", f"{buffer:.2f}", f"{heap:.2f}"])
        verdicts.append(
            verdict(
                min(ratios) > 1,
                f"the median buffer beats a priority queue on {order} hashes",
                f"the queue takes {span(ratios)} times as long",
            )
        )
    return paragraphs(
        f"{machine()} {random.size:,} distinct hashes.",
        table(["Order", "k", *(f"{name}, ns a hash" for name in keepers)], rows),
        "\n".join(verdicts),
    )


def _update_times_ms(k: int, keys: Words) -> list[float]:
    sketch, times = Sketch(k=k), []
    for batch in keys.reshape(-1, PAUSE_BATCH):
        started = time.perf_counter()
        sketch.update(batch)
        times.append(1000 * (time.perf_counter() - started))
    estimate = sketch.estimate()
    require(estimate.lower <= keys.size <= estimate.upper, "the sketch")
    return times


def pause(_page: Page, quick: bool) -> str:
    k = 2**12 if quick else PAUSE_K
    keys = random_keys(16 * k)
    times = np.array([_update_times_ms(k, keys) for _ in range(1 + ROUNDS)][1:])
    # The buffer pauses at the same batches in every round, and the scheduler does not.
    longest = np.median(times, axis=0).max()
    return paragraphs(
        f"{machine()} k = {k:,}; {keys.size:,} distinct keys, {PAUSE_BATCH:,} an update.",
        table(
            ["Update", "ms"],
            [
                ["typical", f"{np.median(times):.3f}"],
                ["longest, median of the rounds", f"{longest:.1f}"],
                ["longest in any round", f"{times.max():.1f}"],
            ],
        ),
        verdict(
            longest <= PAUSE_MS,
            f"the buffer pauses for at most {PAUSE_MS} ms at k = {k:,}",
            f"{longest:.0f} ms; {times.max():.0f} ms in the worst round",
        ),
    )


STEPS = {
    "repetitions": repetitions,
    "hash-cost": hash_cost,
    "queue": queue,
    "pause": pause,
    "kinds": kinds.compare,
}

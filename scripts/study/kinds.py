"""Bottom-k against the threshold sketch, each sized for the same error."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bottomk import Sketch
from bottomk.sketch.pool import full_buffer_bytes
from bottomk.sketch.shape import KINDS, Kind, Shape
from bottomk.sketch.sizing import DEFAULT_DELTA
from bottomk_kernels.core.jit import Words

from .clock import machine, require, take_turns
from .families import random_keys
from .page import Page, paragraphs, span, table, verdict

EPSILONS = (0.05, 0.01)
# A threshold sketch's size swings twofold as n doubles, so each figure is a mean over an octave.
_POINTS = 8
# Times this close are not told apart.
_TIE = 1.1


class Costs(NamedTuple):
    k: int
    ns: float
    buffer_kb: float
    saved_kb: float
    half_width: float


def _count(kind: Kind, epsilon: float, sets: list[Words]) -> list[Sketch]:
    sketches = [Sketch(kind=kind, epsilon=epsilon) for _ in sets]
    for sketch, keys in zip(sketches, sets, strict=True):
        sketch.update(keys, threads=1)
        sketch.estimate()
    return sketches


def _measure(epsilon: float, sets: list[Words]) -> dict[Kind, Costs]:
    timed = take_turns({kind: partial(_count, kind, epsilon, sets) for kind in KINDS})
    sizes, costs = np.array([keys.size for keys in sets]), {}
    for kind in KINDS:
        seconds, sketches = timed[kind]
        estimates = [sketch.estimate() for sketch in sketches]
        errors = [estimate.value for estimate in estimates] / sizes - 1
        require(np.abs(errors).max() <= 2 * epsilon, kind)
        costs[kind] = Costs(
            sketches[0].k,
            1e9 * seconds / sizes.sum(),
            full_buffer_bytes(Shape(kind, sketches[0].k)) / 1000,
            float(np.mean([len(sketch.to_bytes()) for sketch in sketches])) / 1000,
            float(np.mean([(e.upper - e.lower) / (2 * e.value) for e in estimates])),
        )
    return costs


def compare(_page: Page, quick: bool) -> str:
    starts = [2**18] if quick else [2**18, 2**21, 2**23]
    keys = random_keys(2 * starts[-1])
    rows, times, saved, faster = [], [], [], []
    for epsilon in EPSILONS:
        for start in starts:
            sets = [keys[: int(start * 2 ** (point / _POINTS))] for point in range(_POINTS)]
            costs = _measure(epsilon, sets)
            for kind, (k, ns, buffer_kb, saved_kb, half_width) in costs.items():
                figures = f"{ns:.2f}", f"{buffer_kb:,.0f}", f"{saved_kb:,.0f}", f"{half_width:.2%}"
                rows.append([kind, epsilon, f"{start:,}", f"{k:,}", *figures])
            times.append(costs["threshold"].ns / costs["bottom-k"].ns)
            saved.append(costs["threshold"].saved_kb / costs["bottom-k"].saved_kb)
            if times[-1] * _TIE < 1:
                faster.append(f"epsilon {epsilon} from n = {start:,}")
    header = [
        "Sketch",
        "epsilon",
        "n from",
        "k",
        "ns a key",
        "buffer, kB",
        "saved, kB",
        "interval ±",
    ]
    advice = (
        f"The threshold sketch is over {_TIE - 1:.0%} faster at {'; '.join(faster)}."
        " Choose it for such counts if time matters more than saved size, and else bottom-k."
        if faster
        else f"The threshold sketch is nowhere over {_TIE - 1:.0%} faster: choose bottom-k."
    )
    return paragraphs(
        f"{machine()} Delta {DEFAULT_DELTA}; means over {_POINTS} counts from n to 2n.",
        table(header, rows),
        verdict(
            max(times) < 1 and max(saved) <= 1,
            "the threshold sketch is more efficient than bottom-k at equal error",
            f"it takes {span(times, 2)} times the time and {span(saved, 2)} times the saved bytes",
        ),
        advice,
    )

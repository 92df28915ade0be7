"""Sketch the same keys under many seeds, and count how often an interval misses the truth."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bottomk.counting.query.formula import parse_formula
from bottomk.sketch.hashing import hasher_for
from bottomk.sketch.intervals import Floats, count_many, count_one
from bottomk.sketch.overlap import overlap_of
from bottomk.sketch.pairs import united
from bottomk.sketch.sets import SetExpression
from bottomk.sketch.shape import MAX_K, Shape
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints, Words

from .families import FAMILIES, as_words
from .hashes import HASHES, ONLY, filled

DELTAS = (0.01, 0.001)
# The chance that a table of sound intervals has any cell marked as missing too often.
TABLE_RISK = 0.05


@dataclass(frozen=True)
class Tally:
    seeds: int
    misses: tuple[int, ...]
    """One count for each of `deltas`."""
    deltas: tuple[float, ...] = DELTAS

    @property
    def rates(self) -> list[float]:
        return [misses / self.seeds for misses in self.misses]

    def too_many(self, cells: int) -> list[bool]:
        """Whether each count is beyond the sampling error of a table of `cells` tallies."""
        chances = special.bdtrc(np.array(self.misses) - 1, self.seeds, self.deltas)
        return (chances < TABLE_RISK / (cells * len(self.deltas))).tolist()


class Outcome(NamedTuple):
    tally: Tally
    errors: Floats
    """Each seed's relative error."""


class Regions(NamedTuple):
    """The sizes of the three parts of two overlapping sets."""

    only_a: int
    shared: int
    only_b: int

    def truths(self) -> dict[str, float]:
        return {
            "jaccard": self.shared / sum(self),
            "intersection": self.shared,
            "union": sum(self),
            "only_a": self.only_a,
            "only_b": self.only_b,
            "share_of_a": self.shared / (self.shared + self.only_a),
            "share_of_b": self.shared / (self.shared + self.only_b),
        }


def judge(
    shape: Shape, n: int, sizes: Ints, limits: Words, deltas: tuple[float, ...] = DELTAS
) -> Outcome:
    counts = [count_many(shape, delta, sizes, limits) for delta in deltas]
    misses = tuple(int(np.sum((n < count.lowers) | (count.uppers < n))) for count in counts)
    return Outcome(Tally(sizes.size, misses, deltas), counts[0].values / n - 1)


def compare_hashes(
    k: int, n: int, seeds: int, hashes: Sequence[str], families: Iterable[str] = FAMILIES
) -> dict[tuple[str, str], Outcome]:
    """The outcome for each family and hash. Strings first pass through the product's hash."""
    sets = {family: FAMILIES[family](n) for family in families}
    limits = {(family, name): np.empty(seeds, np.uint64) for family in sets for name in hashes}
    for seed in range(seeds):
        drawn = {name: HASHES[name](seed) for name in hashes}
        for family, keys in sets.items():
            words = as_words(keys, hasher_for(seed))
            for name, kth_smallest in drawn.items():
                limits[family, name][seed] = kth_smallest(words, k)
    shape, sizes = Shape("bottom-k", k), np.full(seeds, k)
    return {pair: judge(shape, n, sizes, found) for pair, found in limits.items()}


def count_families(
    shape: Shape, n: int, seeds: int, string_seeds: int, deltas: tuple[float, ...] = DELTAS
) -> dict[str, Outcome]:
    """The product's outcome for each family."""
    sets = {family: make(n) for family, make in FAMILIES.items()}
    counts = {
        family: string_seeds if isinstance(keys, Texts) else seeds for family, keys in sets.items()
    }
    sizes = {family: np.empty(count, np.int64) for family, count in counts.items()}
    limits = {family: np.empty(count, np.uint64) for family, count in counts.items()}
    for seed in range(seeds):
        hasher = hasher_for(seed)
        for family, keys in sets.items():
            if seed < counts[family]:
                summary = filled(shape, hasher, as_words(keys, hasher)).summarise(ONLY)
                (sizes[family][seed],), (limits[family][seed],) = summary
    return {family: judge(shape, n, sizes[family], limits[family], deltas) for family in sets}


def compare_sets(shape: Shape, regions: Regions, seeds: int) -> dict[str, Tally]:
    """The product's tally for each part of an overlap. The families take turns."""
    sets = [make(sum(regions)) for make in FAMILIES.values()]
    truths, misses = regions.truths(), Counter()
    for seed in range(seeds):
        hasher = hasher_for(seed)
        keys = as_words(sets[seed % len(sets)], hasher)
        a = filled(shape, hasher, keys[: regions.only_a + regions.shared]).sample(0)
        b = filled(shape, hasher, keys[regions.only_a :]).sample(0)
        for delta in DELTAS:
            for part, estimate in vars(overlap_of(shape, delta, a, b)).items():
                misses[part, delta] += not estimate.lower <= truths[part] <= estimate.upper
    return {part: Tally(seeds, tuple(misses[part, delta] for delta in DELTAS)) for part in truths}


def evaluate_expressions(
    shape: Shape, ranges: Sequence[range], expressions: Sequence[str], seeds: int
) -> dict[str, Tally]:
    """The product's tally for each expression. The sets a, b, ... are ranges of a family's keys."""
    named, formulas = dict(zip("abcd", ranges, strict=True)), list(map(parse_formula, expressions))
    families = [make(max(each.stop for each in ranges)) for make in FAMILIES.values()]
    truths = [len(each.of({name: set(keys) for name, keys in named.items()})) for each in formulas]
    misses = Counter()
    for seed in range(seeds):
        hasher = hasher_for(seed)
        keys = as_words(families[seed % len(families)], hasher)
        samples = {
            name: filled(shape, hasher, keys[each.start : each.stop : each.step].copy()).sample(0)
            for name, each in named.items()
        }
        for delta in DELTAS:
            sets = {
                name: SetExpression.of(shape, delta, b"", each) for name, each in samples.items()
            }
            for formula, truth in zip(formulas, truths, strict=True):
                size = formula.of(sets).estimate()
                misses[formula.text, delta] += not size.lower <= truth <= size.upper
    return {
        text: Tally(seeds, tuple(misses[text, delta] for delta in DELTAS)) for text in expressions
    }


class PreciseOutcome(NamedTuple):
    tallies: dict[str, Tally]
    narrowing: float
    """The median width of the union's interval, over that of a union which is cut to k."""


def unite_precisely(shape: Shape, cells: Sequence[range], seeds: int) -> PreciseOutcome:
    """The tallies for the last of some cells, `b`, and the precise union of the others, `a`."""
    families = [make(max(each.stop for each in cells)) for make in FAMILIES.values()]
    earlier, last = set().union(*cells[:-1]), set(cells[-1])
    truths = {
        "a": len(earlier),
        "a | b": len(earlier | last),
        "b - a": len(last - earlier),
        "b as a share of a": len(earlier & last) / len(earlier),
    }
    misses, narrowings = Counter(), []
    for seed in range(seeds):
        hasher = hasher_for(seed)
        keys = as_words(families[seed % len(families)], hasher)
        *samples, newest = (
            filled(shape, hasher, keys[each.start : each.stop].copy()).sample(0) for each in cells
        )
        union = united(Shape(shape.kind, MAX_K), samples)
        for delta in DELTAS:
            a, b = (SetExpression.of(shape, delta, b"", each, True) for each in (union, newest))
            found = a.estimate(), (a | b).estimate(), (b - a).estimate(), a.share_in(b)
            for (name, truth), each in zip(truths.items(), found, strict=True):
                misses[name, delta] += not each.lower <= truth <= each.upper
        usual = count_one(shape, delta, united(shape, samples))
        narrowings.append((found[0].upper - found[0].lower) / (usual.upper - usual.lower))
    tallies = {name: Tally(seeds, tuple(misses[name, each] for each in DELTAS)) for name in truths}
    return PreciseOutcome(tallies, float(np.median(narrowings)))

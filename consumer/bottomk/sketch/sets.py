"""Intersections, differences and unions of sketches, to any depth.

Each step is estimated from its two sides just as an overlap is, and leaves a sample and a size
for the next step. So no intersection exceeds either side, and no difference its left one.
"""

import math
from collections import Counter
from statistics import NormalDist
from typing import Literal, Protocol, Self

from bottomk.sketch.intervals import Estimate, count_one
from bottomk.sketch.pairs import SIZE_RISK, Measured, Parts, SamplePair, measured
from bottomk.sketch.shape import MAX_K, NO_LIMIT, Sample, Settings, Shape

Operator = Literal["&", "-", "|"]

# Advice on k rests on estimates, and on a normal approximation that our intervals exceed a little.
_ADVICE_MARGIN = 1.25


class Operand(Protocol):
    def as_expression(self) -> "SetExpression": ...


class SetExpression:
    """The result of `&`, `-` or `|`. It keeps its sketches as they were when it was made."""

    def __init__(
        self,
        settings: Settings,
        source: "Sample | Measured | tuple[Operator, SetExpression, SetExpression]",
        largest_input: float,
        precise: bool = False,
    ) -> None:
        self._settings, self._source, self._largest_input = settings, source, largest_input
        # Its inputs are unions that were not cut to k, and nor are its own.
        self._precise = precise
        self._last_result: tuple[Settings, Measured] | None = None

    @classmethod
    def of(
        cls, shape: Shape, delta: float, fingerprint: bytes, sample: Sample, precise: bool = False
    ) -> Self:
        """One sketch's sample as an input."""
        size = sample.hashes.size * 2**64 / (sample.limit + 1)
        return cls(Settings(shape, delta, fingerprint), sample, size, precise)

    def as_expression(self) -> "SetExpression":
        return self

    def estimate(self) -> Estimate:
        """The size of the set, at the smallest delta of its inputs."""
        return self._measure(self._settings).size

    def settled(self) -> "SetExpression":
        """The result alone, which lets go of its inputs. It combines only at the same settings."""
        result = self._measure(self._settings)
        return SetExpression(self._settings, result, self._largest_input, self._precise)

    def share_in(self, other: Operand) -> Estimate:
        """The part of this set that is also in the other. For an empty set it is exactly 0."""
        other = other.as_expression()
        settings = self._settings.shared_with(other._settings)
        a, b = self._measure(settings), other._measure(settings)
        return Parts(SamplePair(a.sample, b.sample), a, b, settings.delta).share_of_a

    def k_for(self, error: float) -> int | None:
        """A k that narrows the interval to about `error` times the value on either side.

        A value of 0 is taken to be its upper bound. Returns None if no allowed k would do.
        """
        size = self.estimate()
        return self._k_to_sample(size.value or size.upper, 1 / error**2)

    def k_for_share(self, other: Operand, error: float) -> int | None:
        """A k that narrows the interval of `share_in` to about `error` on either side."""
        share, size = self.share_in(other), self.estimate()
        worst = min(max(0.5, share.lower), share.upper)
        # Near 0 and 1 the interval does not shrink with the variance.
        variance = max(worst * (1 - worst), error)
        return (self & other)._k_to_sample(size.value or size.upper, variance / error**2)

    def __and__(self, other: Operand) -> "SetExpression":
        return self._combined("&", other)

    def __sub__(self, other: Operand) -> "SetExpression":
        return self._combined("-", other)

    def __or__(self, other: Operand) -> "SetExpression":
        return self._combined("|", other)

    def __repr__(self) -> str:
        return f"<SetExpression estimate={self.estimate().value}>"

    def _k_to_sample(self, size: float, hashes_per_z2: float) -> int | None:
        shape, delta, _ = self._settings
        return k_to_sample(shape, delta, self._largest_input, size, hashes_per_z2)

    def _combined(self, operator: Operator, other: Operand) -> "SetExpression":
        if not hasattr(other, "as_expression"):
            kind = type(other).__name__
            raise TypeError(f"{operator} combines sketches and their expressions, not {kind}")
        other = other.as_expression()
        settings = self._settings.shared_with(other._settings)
        left, right, precise = self._source, other._source, self._precise or other._precise
        if operator == "|" and isinstance(left, Sample) and isinstance(right, Sample):
            union = SamplePair(left, right).union_sketch(settings.shape, precise)
            return self.of(*settings, union, precise)
        largest_input = max(self._largest_input, other._largest_input)
        return SetExpression(settings, (operator, self, other), largest_input, precise)

    def _known(self, settings: Settings) -> Measured | None:
        """The result, if it takes no other step's result to tell."""
        if self._last_result and self._last_result[0] == settings:
            return self._last_result[1]
        if isinstance(self._source, Sample):
            result = measured(settings.shape, settings.delta, self._source, self._precise)
            self._last_result = settings, result
            return result
        return self._source if isinstance(self._source, Measured) else None

    def _sides(self, settings: Settings) -> "tuple[SetExpression, ...]":
        if isinstance(self._source, Sample | Measured) or self._known(settings):
            return ()
        return self._source[1:]

    def _steps(self, settings: Settings) -> "list[SetExpression]":
        """Each step once, after its sides. A loop finds them, as depth must not be limited."""
        steps: dict[SetExpression, None] = {}
        pending: list[SetExpression] = [self]
        while pending:
            if missing := [side for side in pending[-1]._sides(settings) if side not in steps]:
                pending += missing
            else:
                steps[pending.pop()] = None
        return list(steps)

    def _measure(self, settings: Settings) -> Measured:
        steps = self._steps(settings)
        uses = Counter(side for step in steps for side in step._sides(settings))
        results: dict[SetExpression, Measured] = {}
        for step in steps:
            if known := step._known(settings):
                results[step] = known
                continue
            assert not isinstance(step._source, Sample | Measured)
            operator, left, right = step._source
            of_inputs = isinstance(left._source, Sample) and isinstance(right._source, Sample)
            a, b = results[left], results[right]
            results[step] = _step(operator, a, b, settings, of_inputs, step._precise)
            for side in (left, right):
                uses[side] -= 1
                if not uses[side]:
                    del results[side]
        self._last_result = settings, results[self]
        return results[self]


def _step(
    operator: Operator, a: Measured, b: Measured, settings: Settings, of_inputs: bool, precise: bool
) -> Measured:
    shape, delta, _ = settings
    pair = SamplePair(a.sample, b.sample)
    ceiling = math.inf
    if of_inputs and pair.limit != NO_LIMIT:
        ceiling = count_one(shape, delta, pair.union_sketch(shape, precise)).value
    if operator == "&":
        hashes, size_of = pair.in_both, Parts.intersection
    elif operator == "-":
        hashes, size_of = pair.only_in_a, Parts.only_a
    else:
        hashes, size_of = pair.in_either, Parts.union
    size = size_of(Parts(pair, a, b, delta, ceiling))
    safe_a, safe_b = (side._replace(size=side.safe_size) for side in (a, b))
    safe_size = size_of(Parts(pair, safe_a, safe_b, delta * SIZE_RISK, ceiling))
    is_whole = size.exact and size.value == hashes.size
    return Measured(Sample(hashes, NO_LIMIT if is_whole else pair.limit), size, safe_size)


def k_to_sample(
    shape: Shape, delta: float, largest_input: float, size: float, hashes_per_z2: float
) -> int | None:
    """The k at which a set of this size leaves z² * `hashes_per_z2` hashes in the common sample."""
    hashes = _ADVICE_MARGIN * NormalDist().inv_cdf(delta / 2) ** 2 * hashes_per_z2
    # The largest input sets the common limit. A threshold sketch may be only half full.
    k = largest_input * hashes / (hashes + size)
    k = max(2 * k if shape.kind == "threshold" else k, shape.k)
    if k > MAX_K:
        return None
    unit = 10 ** max(int(math.log10(k)) - 1, 0)
    return int(min(math.ceil(k / unit) * unit, MAX_K))

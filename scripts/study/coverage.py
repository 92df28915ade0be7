"""The statistical part of the study: do the intervals miss as rarely as they promise?"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bottomk.sketch.shape import KINDS, Kind, Shape
from bottomk.sketch.sizing import DEFAULT_DELTA, DEFAULT_EPSILON, least_k

from . import plots
from .families import FAMILIES
from .funnels import KEPT_EVENTS, Traffic, ask_under_seeds
from .hashes import HASHES, OURS
from .page import Page, paragraphs, table, verdict
from .trials import (
    Regions,
    Tally,
    compare_hashes,
    compare_sets,
    count_families,
    evaluate_expressions,
    unite_precisely,
)

SEEDS = 20_000
_QUICK_DIVISOR = 200
# Hashing long strings anew for every seed would take most of the time.
_MANY_STRINGS, _STRING_DIVISOR = 100_000, 10


class Case(NamedTuple):
    kind: Kind
    k: int
    n: int
    seeds: int = SEEDS


CASES = [
    Case("bottom-k", 1024, 1025),
    Case("bottom-k", 1024, 2048),
    Case("bottom-k", 1024, 8192),
    Case("bottom-k", 256, 256_000),
    Case("bottom-k", least_k("bottom-k", DEFAULT_EPSILON, DEFAULT_DELTA), 2**19, 400),
    Case("threshold", 1024, 1025),
    # Here the sketch stops one halving early in about delta / 2 of the seeds.
    Case("threshold", 1024, 4430),
    Case("threshold", 1024, 24_576),
    Case("threshold", 256, 256_000, 4000),
]
OVERLAP_K = 256
OVERLAPS = {
    Regions(80, 240, 80): SEEDS,
    Regions(4000, 4000, 4000): SEEDS,
    Regions(100, 100, 4000): SEEDS,
    Regions(8000, 100, 8000): 4000,
    Regions(10, 20, 299_980): 2000,
}
RARE_DELTAS, RARE_SEEDS = (1e-3, 1e-4), 300_000
EXPRESSIONS = [
    "(a & b) - c",
    "a & b & c & d",
    "a - b - c - d",
    "(a | b) & (c | d)",
    "(a - b) | (c & d)",
]
# The sets a, b, c and d, as ranges of one family's keys.
LAYOUTS = {
    "just over k": [range(400), range(0, 800, 2), range(0, 1200, 3), range(100, 500)],
    "alike in size": [range(6000), range(0, 12_000, 2), range(0, 18_000, 3), range(2000, 8000)],
    "a funnel": [range(16_000), range(0, 20_000, 5), range(0, 20_000, 15), range(0, 20_000, 90)],
    "a small, the rest large": [
        range(200),
        range(0, 16_000, 2),
        range(0, 18_000, 3),
        range(100, 9000),
    ],
}
EXPRESSION_SEEDS = 5000
# The keys of each day's cell.
DAYS = {
    "12 days, mostly new keys": [range(700 * day, 700 * day + 1000) for day in range(12)],
    "12 days, mostly the same keys": [range(100 * day, 100 * day + 2000) for day in range(12)],
    "12 days, just over k": [range(200 * day, 200 * day + 260) for day in range(12)],
    "a large day and small ones": [range(8000), *(range(7900, 8050 + 50 * n) for n in range(4))],
}
TRAFFIC = {
    "no heavy users": Traffic(0, 0),
    "2% with 40 visits": Traffic(0.02, 40),
    "20% with 25 visits": Traffic(0.2, 25),
}
FUNNEL_SEEDS = 1000


def hashes(page: Page, quick: bool) -> str:
    k, n, seeds = 1024, 4**8, _scaled(SEEDS, quick)
    outcomes = compare_hashes(k, n, seeds, list(HASHES))
    tallies = {pair: outcome.tally for pair, outcome in outcomes.items()}
    errors = {
        pair: f"{100 * outcome.errors.mean():+.2f} / {100 * np.abs(outcome.errors).max():.0f}"
        for pair, outcome in outcomes.items()
    }
    path, image = page.image("misses", "Miss rates of each hash on each family of keys")
    plots.miss_rates(tallies, path)
    ours = {pair: tally for pair, tally in tallies.items() if pair[1] == OURS}
    return paragraphs(
        f"k = {k:,}, n = {n:,}, {seeds:,} seeds for each pair.",
        image,
        _grid("Missed, %", _marked(tallies)),
        _coverage_verdict("our hash keeps to delta on every family", ours, len(tallies)),
        _grid("Bias / worst error, %", errors),
    )


def sizes(_page: Page, quick: bool) -> str:
    tallies = {}
    for kind, k, n, full in CASES:
        seeds = _scaled(full, quick)
        string_seeds = max(seeds // _STRING_DIVISOR, 1) if n > _MANY_STRINGS else seeds
        starred = "†" if string_seeds < seeds else ""
        column = f"k = {k:,}<br>n = {n:,}<br>{seeds:,} seeds{starred}"
        for family, outcome in count_families(Shape(kind, k), n, seeds, string_seeds).items():
            tallies[kind, family, column] = outcome.tally
    texts = []
    for kind in KINDS:
        own = {key[1:]: tally for key, tally in tallies.items() if key[0] == kind}
        texts.append(_grid(f"{kind}: missed, %", _marked(own)))
        texts.append(_coverage_verdict(f"the {kind} sketch keeps to delta", own, len(own)))
    return paragraphs(*texts, "† A tenth as many for the two families of strings.")


def long_strings(_page: Page, quick: bool) -> str:
    """The cell of `sizes` with the most structure and too few seeds, on all of them."""
    k, n, seeds, family = 256, 256_000, _scaled(SEEDS, quick), "common prefix"
    tally = compare_hashes(k, n, seeds, [OURS], [family])[family, OURS].tally
    tallies = {(family, f"k = {k:,}<br>n = {n:,}<br>{seeds:,} seeds"): tally}
    return paragraphs(
        _grid("bottom-k: missed, %", _marked(tallies)),
        _coverage_verdict(f"strings with a {family} keep to delta at n = 1,000 k", tallies, 1),
    )


def overlaps(_page: Page, quick: bool) -> str:
    tallies = {}
    for kind in KINDS:
        for regions, full in OVERLAPS.items():
            seeds = _scaled(full, quick)
            row = f"{kind}; {' + '.join(f'{size:,}' for size in regions)}; {seeds:,}"
            for part, tally in compare_sets(Shape(kind, OVERLAP_K), regions, seeds).items():
                tallies[row, f"`{part}`"] = tally
    return paragraphs(
        f"k = {OVERLAP_K}. The {len(FAMILIES)} families take turns, seed by seed. Missed, %:",
        _grid("Sketch; only a + both + only b; seeds", _marked(tallies)),
        _coverage_verdict("the overlap intervals keep to delta", tallies, len(tallies)),
    )


def rare_misses(_page: Page, quick: bool) -> str:
    k, n, seeds = 256, 3**8, _scaled(RARE_SEEDS, quick)
    outcomes = count_families(Shape("bottom-k", k), n, seeds, seeds, RARE_DELTAS)
    tallies = {(family, ""): outcome.tally for family, outcome in outcomes.items()}
    cells = {
        (family, f"delta {delta:g}: {seeds * delta:g} expected"): f"**{misses}**"
        if over
        else str(misses)
        for (family, _), tally in tallies.items()
        for delta, misses, over in zip(
            RARE_DELTAS, tally.misses, tally.too_many(len(tallies)), strict=True
        )
    }
    return paragraphs(
        f"k = {k}, n = {n:,}, {seeds:,} seeds for each family.",
        _grid("Misses", cells),
        _coverage_verdict(
            "the count keeps to delta down to 0.0001 on every family", tallies, len(tallies)
        ),
    )


def expressions(_page: Page, quick: bool) -> str:
    seeds = _scaled(EXPRESSION_SEEDS, quick)
    tallies = {
        (f"{kind}; {layout}", f"`{text}`".replace("|", r"\|")): tally
        for kind in KINDS
        for layout, ranges in LAYOUTS.items()
        for text, tally in evaluate_expressions(
            Shape(kind, OVERLAP_K), ranges, EXPRESSIONS, seeds
        ).items()
    }
    return paragraphs(
        f"k = {OVERLAP_K}, {seeds:,} seeds. The {len(FAMILIES)} families take turns. Missed, %:",
        _grid("Sketch; sets", _marked(tallies)),
        _coverage_verdict(
            "expressions of three and four sets keep to delta", tallies, len(tallies)
        ),
    )


def precise(_page: Page, quick: bool) -> str:
    seeds, tallies, widths = _scaled(EXPRESSION_SEEDS, quick), {}, {}
    for kind in KINDS:
        for layout, cells in DAYS.items():
            row, outcome = (
                f"{kind}; {layout}",
                unite_precisely(Shape(kind, OVERLAP_K), cells, seeds),
            )
            widths[row, "Width of `a`"] = f"{outcome.narrowing:.2f}"
            for name, tally in outcome.tallies.items():
                tallies[row, f"`{name}`".replace("|", r"\|")] = tally
    return paragraphs(
        f"k = {OVERLAP_K}, {seeds:,} seeds. The {len(FAMILIES)} families take turns. Missed, %:",
        _grid("Sketch; cells", _marked(tallies) | widths),
        _coverage_verdict("precise unions and shares keep to delta", tallies, len(tallies)),
    )


def funnels(_page: Page, quick: bool) -> str:
    seeds = _scaled(FUNNEL_SEEDS, quick)
    tallies = {
        (f"{kind}; {users}", name): tally
        for kind in KINDS
        for users, traffic in TRAFFIC.items()
        for name, tally in ask_under_seeds(Shape(kind, OVERLAP_K), traffic, seeds).items()
    }
    return paragraphs(
        f"k = {OVERLAP_K}, `--keep-events {KEPT_EVENTS}`, {seeds:,} seeds. Missed at delta 1%, %:",
        _grid("Sketch; users", _marked(tallies)),
        _coverage_verdict("funnels and frequencies keep to delta", tallies, len(tallies)),
    )


def _scaled(seeds: int, quick: bool) -> int:
    return seeds // _QUICK_DIVISOR if quick else seeds


def _marked(tallies: Mapping[tuple[str, str], Tally]) -> dict[tuple[str, str], str]:
    return {
        key: " / ".join(
            f"**{100 * rate:.2f}**" if over else f"{100 * rate:.2f}"
            for rate, over in zip(tally.rates, tally.too_many(len(tallies)), strict=True)
        )
        for key, tally in tallies.items()
    }


def _grid(corner: str, cells: Mapping[tuple[str, str], str]) -> str:
    rows, columns = (list(dict.fromkeys(labels)) for labels in zip(*cells, strict=True))
    return table([corner, *columns], ([row, *(cells[row, c] for c in columns)] for row in rows))


def _coverage_verdict(claim: str, tallies: Mapping[tuple[str, str], Tally], cells: int) -> str:
    over = sum(any(tally.too_many(cells)) for tally in tallies.values())
    runs = sum(tally.seeds for tally in tallies.values())
    misses = np.sum([tally.misses for tally in tallies.values()], axis=0)
    pooled = " and ".join(
        f"{100 * count / runs:#.3g}% at delta {100 * delta:g}%"
        for count, delta in zip(misses, next(iter(tallies.values())).deltas, strict=True)
    )
    return verdict(not over, claim, f"{over} of {len(tallies)} cells in bold; overall {pooled}")


STEPS = {
    "hashes": hashes,
    "sizes": sizes,
    "long-strings": long_strings,
    "rare-misses": rare_misses,
    "overlaps": overlaps,
    "expressions": expressions,
    "precise": precise,
    "funnels": funnels,
}

"""The study's plots."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from .trials import DELTAS, Tally

_DPI = 110
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")


def miss_rates(tallies: Mapping[tuple[str, str], Tally], path: Path) -> None:
    """A row for each hash and a dot for each family, named where it is the worst and too high."""
    families, hashes = (list(dict.fromkeys(labels)) for labels in zip(*tallies, strict=True))
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplots(1, len(DELTAS), sharey=True)
    spread = np.linspace(-0.22, 0.22, len(families))
    for at, (axes, delta) in enumerate(zip(panels, DELTAS, strict=True)):
        for row, name in enumerate(hashes):
            own = [tallies[family, name] for family in families]
            rates = np.array([100 * tally.rates[at] for tally in own])
            over = [tally.too_many(len(tallies))[at] for tally in own]
            axes.scatter(rates, row + spread, s=16, c=[_COLOURS[flag] for flag in over], zorder=3)
            if over[worst := int(rates.argmax())]:
                place = (rates[worst], row + spread[worst])
                axes.annotate(
                    families[worst], place, (5, -3), textcoords="offset points", fontsize=8
                )
        axes.axvline(100 * delta, color="black", linewidth=0.8)
        axes.set_xlim(0, 1.25 * axes.get_xlim()[1])
        axes.set(title=f"{1 - delta:.1%} interval", xlabel="seeds that missed, %")
        axes.set_yticks(np.arange(len(hashes) - 1) + 0.5, minor=True)
        axes.tick_params(axis="y", which="both", length=0)
        axes.grid(axis="y", which="minor", color="0.9")
    panels[0].set_yticks(range(len(hashes)), hashes)
    panels[0].invert_yaxis()
    figure.suptitle(
        "A dot is a family of keys. The line is delta; orange is beyond sampling error."
    )
    figure.savefig(path, dpi=_DPI)


def against_delta(
    deltas: Sequence[float], panels: Mapping[str, Mapping[str, Sequence[float]]], path: Path
) -> None:
    """A panel for each quantity, and in it a line for each method."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, (quantity, lines) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for colour, (method, values) in zip(_COLOURS, lines.items(), strict=True):
            axes.loglog(deltas, values, "o-", color=colour, label=method, markersize=4)
        axes.invert_xaxis()
        axes.set(xlabel="delta", ylabel=quantity)
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(color="0.9")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(path, dpi=_DPI)

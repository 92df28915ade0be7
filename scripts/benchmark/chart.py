"""The chart: bottomk's rate beside its peers', as an SVG for light and dark pages alike."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from . import report

# The background is transparent, and each of these has enough contrast with white and with black.
_OURS, _PEERS, _TEXT = "#2f81f7", "#9198a1", "#737b85"
_WIDTH_INCHES, _BAR_INCHES, _TITLES_INCHES = 9, 0.24, 0.75


class Panel(NamedTuple):
    """Millions a second by contender. A name that begins with "bottomk" is drawn in colour."""

    title: str
    rates: Mapping[str, float]


def draw(rows: Mapping[str, Sequence[Panel]], path: Path) -> None:
    """Draws each row of panels under its heading. The same figures give the same bytes."""
    import matplotlib
    from matplotlib.figure import Figure

    style = {
        "font.size": 9,
        "font.sans-serif": ["DejaVu Sans", "Verdana"],
        "text.color": _TEXT,
        "ytick.color": _TEXT,
        "svg.fonttype": "none",
        "svg.hashsalt": "bottomk",
    }
    heights = [
        _TITLES_INCHES + _BAR_INCHES * max(len(panel.rates) for panel in panels)
        for panels in rows.values()
    ]
    with matplotlib.rc_context(style):
        figure = Figure((_WIDTH_INCHES, sum(heights)), layout="constrained")
        strips = figure.subfigures(len(rows), squeeze=False, height_ratios=heights, hspace=0.08)[
            :, 0
        ]
        for strip, (heading, panels) in zip(strips, rows.items(), strict=True):
            strip.suptitle(heading, x=0.005, ha="left", fontsize=10.5, fontweight="bold")
            places = strip.subplots(1, len(panels), squeeze=False)[0]
            for axes, panel in zip(places, panels, strict=True):
                _draw_panel(axes, panel)
        figure.savefig(path, transparent=True, metadata={"Date": None, "Creator": None})


def _draw_panel(axes: Any, panel: Panel) -> None:
    names, rates = list(panel.rates), list(panel.rates.values())
    colours = [_OURS if name.startswith("bottomk") else _PEERS for name in names]
    bars = axes.barh(names, rates, height=0.7, color=colours)
    axes.bar_label(bars, list(map(report.number, rates)), padding=3)
    axes.set_title(panel.title, loc="left", fontsize=9)
    # The margin holds the longest bar's label.
    axes.set(xlim=(0, 1.25 * max(rates)), ylim=(len(names) - 0.5, -0.5), xticks=[])
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)

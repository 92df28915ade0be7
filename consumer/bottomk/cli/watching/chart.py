"""Draws a group's results over time."""

from collections.abc import Sequence

from msgspec.structs import asdict
from rich.text import Text

from bottomk.cli.display.figures import estimate_texts
from bottomk.cli.display.terminal import plain
from bottomk.cli.watching.records import Measure
from bottomk.cli.watching.series import Group, Point, Section

_BARS = "▁▂▃▄▅▆▇█"
_LINE, _BAND = "━", "░"


def sparkline(values: Sequence[float | None]) -> str:
    """Bars stand on zero, and a gap is a window with no record."""
    top = max(filter(None, values), default=1)
    heights = (None if value is None else round((len(_BARS) - 1) * value / top) for value in values)
    return "".join(" " if height is None else _BARS[max(height, 0)] for height in heights)


def chart(section: Section, group: Group, point: Point, width: int, height: int) -> list[Text]:
    """Returns a caption, the estimates as a line in the band of their intervals, and the times."""
    caption = _caption(section, group, point)
    history = section.history(group)
    while history and history[0] is None:
        del history[0]
    margin = max((len(f"{each.size.upper:,}") for each in history if each), default=0)
    room, levels = width - margin - 2, height - len(caption) - 1
    history = history[-room:]
    if room < 1 or levels < 2 or not (points := [each for each in history if each]):
        return caption
    low = min(each.size.lower for each in points)
    high = max(low + 1, *(each.size.upper for each in points))

    def level_of(value: float) -> int:
        return round((levels - 1) * (value - low) / (high - low))

    def mark(each: Point | None, level: int) -> tuple[str, str]:
        if each and level == level_of(each.size.estimate):
            return _LINE, "bold cyan"
        inside = each and level_of(each.size.lower) <= level <= level_of(each.size.upper)
        return (_BAND, "cyan") if inside else (" ", "")

    columns = [history[at * len(history) // room] for at in range(room)]
    scale = {0: f"{low:,}", levels - 1: f"{high:,}"}
    lines = [
        Text.assemble(
            (f"{scale.get(level, ''):>{margin}} {'┤' if level in scale else '│'}", "dim"),
            *(mark(each, level) for each in columns),
        )
        for level in reversed(range(levels))
    ]
    first, last = points[0].time, points[-1].time
    fits_both = first != last and len(first + last) < room
    times = " " * (margin + 2) + first + last.rjust(room - len(first)) if fits_both else last
    return [*caption, *lines, plain(times.rjust(width), "dim")]


def _caption(section: Section, group: Group, point: Point) -> list[Text]:
    estimate, interval = estimate_texts(asdict(point.size), marks=point.marks)
    name = Text(" ").join([plain(section.name, "bold"), *(plain(each, "bold") for each in group)])
    lines = [Text.assemble(name, f"  {estimate}, {interval}")]
    if point.ratios:
        of_a, of_b, _ = map(_share, point.ratios)
        lines.append(Text(f"share of a {of_a}, of b {of_b}"))
    return lines


def _share(share: Measure) -> str:
    interval = "" if share.exact else f" ({share.lower:.1%} to {share.upper:.1%})"
    return f"{share.estimate:.1%}{interval}"

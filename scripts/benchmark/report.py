"""Figures as text, and Markdown tables of them."""

from collections.abc import Iterable, Mapping, Sequence
from statistics import median


def number(value: float) -> str:
    """Three significant digits, never with an exponent for a large value."""
    return f"{value:,.0f}" if abs(value) >= 99.95 or value == 0 else f"{value:#.3g}"


def spread(values: Iterable[float]) -> str:
    ordered = sorted(values)
    if len(ordered) == 1:
        return number(ordered[0])
    return f"{number(median(ordered))} ({number(ordered[0])}-{number(ordered[-1])})"


def megabytes(size_bytes: float) -> str:
    return number(size_bytes / 1e6)


def percent(share: float | None) -> str:
    return "" if share is None else f"{share:.2%}"


def heading(title: str, note: str) -> None:
    print(f"## {title}\n\n{note}\n", flush=True)


def table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for row in [columns, ["---"] * len(columns), *rows]:
        print(f"| {' | '.join(row)} |")
    print(flush=True)


def figures(values: Mapping[str, float]) -> None:
    table(["What", "Measured"], ([what, number(value)] for what, value in values.items()))

"""Prints retention records as a triangle, with each share shaded by its size."""

from collections.abc import Iterator

from bottomk.cli.display.figures import Marks, marked
from bottomk.cli.display.tables import Row, Style, print_table, table_width, terminal_width
from bottomk.counting.results.rows import Record, shown
from bottomk.printable import printable

# Colours of the 256-colour palette, from pale to deep blue. The later ones take white text.
_SHADES, _FIRST_DARK = (195, 153, 117, 75, 33, 27, 19), 4
_BLACK, _WHITE = 16, 231


def print_triangle(name: str, records: Iterator[Record]) -> None:
    cohorts = sorted(records, key=lambda each: [str(value) for value in each["group"].values()])
    is_daily = all(each["window"]["start"].endswith("T00:00:00Z") for each in cohorts)
    shares = [share for each in cohorts for share in shown(each)["returned"]]
    largest = max((share["estimate"] for share in shares), default=0) or 1
    styles = {_share_text(share): _shade(share["estimate"] / largest) for share in shares}
    longest = max(len(shown(each)["returned"]) for each in cohorts)
    headings = [*cohorts[0]["group"], "first seen"]
    numbers = ["keys", *(f"+{after}" for after in range(1, longest + 1))]
    marks = Marks()
    rows = [_row(each, is_daily, longest, marks.of(each)) for each in cohorts]
    fitting = len(headings) + len(numbers)
    if room := terminal_width():
        widths = [
            table_width([[text] for text in column]) + 1
            for column in zip(headings + numbers, *rows, strict=True)
        ]
        while fitting > len(headings) + 2 and sum(widths[:fitting]) - 1 > room:
            fitting -= 1
    title = (
        f"{name}: seen again so many windows after first seen, since {cohorts[0]['first_since']}"
    )
    kept = numbers[: fitting - len(headings)]
    print_table(printable(title), headings, kept, (row[:fitting] for row in rows), styles)
    notes = {
        "~ is an estimate; --json and --csv have its interval.": not all(
            figures["exact"] for figures in [*shares, *map(shown, cohorts)]
        ),
        "* is for a window that is still open.": not all(
            each["final"] for each in [*shares, *cohorts]
        ),
        "Revised figures have the late events too.": any("revised" in each for each in cohorts),
        f"{len(numbers) - len(kept)} more columns do not fit; --csv has all.": kept != numbers,
    }
    for note in (*filter(notes.get, notes), *marks.notes):
        print(note)


def _row(cohort: Record, is_daily: bool, columns: int, marks: list[str]) -> Row:
    figures, start = shown(cohort), cohort["window"]["start"]
    size = _marked(f"{figures['estimate']:,}", figures["exact"], cohort["final"])
    # Nobody can return to a cohort of none.
    shares = list(map(_share_text, figures["returned"])) if figures["upper"] else []
    blanks = [""] * (columns - len(shares))
    return [
        *cohort["group"].values(),
        start.partition("T")[0] if is_daily else start,
        marked(size, marks),
        *shares,
        *blanks,
    ]


def _share_text(share: Record) -> str:
    return _marked(f"{share['estimate']:.1%}", share["exact"], share["final"])


def _marked(text: str, is_exact: bool, is_final: bool) -> str:
    return "~" * (not is_exact) + text + "*" * (not is_final)


def _shade(part: float) -> Style:
    step = round(part * (len(_SHADES) - 1))
    return {"bg": _SHADES[step], "fg": _WHITE if step >= _FIRST_DARK else _BLACK}

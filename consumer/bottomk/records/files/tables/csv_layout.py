"""Finds a table's delimiter, and its header below any title, from a sample of its first rows."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, takewhile
from typing import NamedTuple

from bottomk.errors import ConfigError, DataError
from bottomk.records.batch import NOT_TEXT, Note
from bottomk.records.files.chunk import FileOptions
from bottomk.records.formats.rows.columns import folded, listed
from bottomk.records.formats.rows.csv_format import (
    NO_QUOTES,
    Dialect,
    Layout,
    split_sample,
    trimmed,
)
from bottomk.records.paths import FieldPath
from bottomk_kernels.parsing.csv_scan import ALWAYS, BY_TEXT, MISFIT, NEVER

_DELIMITERS = "\t;,|"
_SAMPLE_LINES, _SAMPLE_LINE_BYTES, _MAX_TITLE_ROWS = 200, 1 << 17, 30
# Excel's way to name the delimiter.
_HINT = re.compile(
    rb'"?sep=([\0-\t\v-\x7f]|[\xc2-\xf4][\x80-\xbf]+)"?[ \t;,]*(?=\n)', re.IGNORECASE
)
_DIGIT, _NUMBER = re.compile(r"[0-9]"), re.compile(r"-?[0-9.]+")
_VALUE = re.compile(r"\s*[-+$€£]?[0-9]|(na|n/a|nan|null|none|-|true|false)$", re.IGNORECASE)
_LABEL = re.compile(r":\s*$|^#.*: ")
_DATE = re.compile(r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}")
_BAD_BYTE = re.compile("[\udc80-\udcff]")


class _Row(NamedTuple):
    """A row of the sample that is not blank. Its cells have all their spaces."""

    # The lines before it, and those up to its end.
    start: int
    end: int
    cells: list[str]
    # The cells up to the last that is not blank.
    width: int
    after_blank: bool
    is_broken: bool

    @property
    def spaces(self) -> int:
        return sum(cell.count(" ") for cell in self.cells[: self.width])

    @property
    def is_spaced(self) -> bool:
        return len(self.cells) > 1 and all(cell[:1] == " " for cell in self.cells[1 : self.width])

    @property
    def has_values(self) -> bool:
        """Whether a cell is a number or the like, which a column's name seldom is."""
        return any(map(_VALUE.match, self.cells))

    @property
    def could_be_header(self) -> bool:
        names = [cell.strip() for cell in self.cells[: self.width]]
        # A data frame's index has no name.
        are_names = all(names[1:]) and len(set(names)) == len(names)
        is_remark = any(_LABEL.search(name) or _DATE.search(name) or ": " in name for name in names)
        return are_names and not (self.has_values or is_remark)

    def fits(self, width: int) -> bool:
        return self.width <= width <= len(self.cells) and not self.is_broken

    def found(self, wanted: set[str]) -> int:
        return len(wanted.intersection(folded(cell).strip('"') for cell in self.cells))


def find_layout(
    head: bytes, options: FileOptions, fields: Sequence[FieldPath], notes: list[Note]
) -> tuple[Layout, int, int] | None:
    """The layout, the lines above the header, and those above the data. None if there is no row."""
    delimiters = options.delimiter or _DELIMITERS
    if hint := _HINT.match(head):
        head, delimiters = (
            head[hint.end() :],
            options.delimiter or hint[1].decode(errors="replace")[0],
        )
    lines = head.split(b"\n", _SAMPLE_LINES)[:-1]
    sample = b"".join(line[:_SAMPLE_LINE_BYTES] + b"\n" for line in lines)
    samples = {each: _rows(sample, Dialect(each, options.quote, NEVER)) for each in delimiters}
    if not all(samples.values()):
        return None
    if options.columns:
        delimiter, at = _given_header(samples, options.columns, notes)
    else:
        delimiter, at = _guessed_header(samples, fields, notes)
    rows, dialect = samples[delimiter], Dialect(delimiter, options.quote, BY_TEXT)
    if at is None:
        dialect = dialect._replace(spacing=ALWAYS if all(row.is_spaced for row in rows) else NEVER)
        return Layout(dialect, options.columns), rows[0].start, rows[0].start
    # A table of one column is not split on a guess.
    if len(rows[at].cells) == 1 and len(samples) > 1 and not options.columns:
        dialect = dialect._replace(delimiter=",")
    start, end = rows[at].start, rows[at].end
    (facts, *_), (header, *_) = split_sample(b"\n".join(lines[start:end]), dialect)
    if facts["state"] > MISFIT:
        raise DataError(
            f"line {start + 1}: the header has a stray quote or carriage return; {NO_QUOTES}"
        )
    dialect = dialect._replace(spacing=ALWAYS if facts["spaced"] else NEVER)
    titles = [b"\n".join(lines[row.start : row.end]) for row in rows[:at]]
    if titles:
        shown = listed([title.decode(errors="replace") for title in titles[:3]])
        notes.append(Note(f"took line {start + 1} for the header, and skipped {shown}"))
    title_cells = [trimmed(split_sample(title, dialect)[1][0]) for title in titles]
    if options.columns:
        return Layout(dialect, options.columns, header, title_cells), start, end
    names = [name.strip() for name in trimmed(header)]
    if _BAD_BYTE.search("".join(names)):
        raise DataError(f"the header holds {NOT_TEXT}; name the file's encoding with --encoding")
    if all(map(_NUMBER.fullmatch, names)) and not (fields and {*map(str, fields)} <= {*names}):
        raise ConfigError(
            f"starts with {listed(names)}, which is no header; name the cells with --columns, "
            "or use --format text for one key a line"
        )
    return Layout(dialect, names, header, title_cells, "the header has"), start, end


def _rows(sample: bytes, dialect: Dialect) -> list[_Row]:
    facts, cells = split_sample(sample, dialect)
    spans = pairwise([*facts["line"].tolist(), sample.count(b"\n")])
    rows, after_blank = [], False
    for (start, end), row, state in zip(spans, cells, facts["state"].tolist(), strict=True):
        if width := len(trimmed(row)):
            rows.append(_Row(start, end, row, width, after_blank, state > MISFIT))
        after_blank = not width
    return rows


def _given_header(
    samples: dict[str, list[_Row]], columns: Sequence[str], notes: list[Note]
) -> tuple[str, int | None]:
    """The delimiter, and the row with the names of --columns, if only titles are above it."""

    def fitting(delimiter: str) -> tuple[int, bool]:
        return sum(row.fits(len(columns)) for row in samples[delimiter]), delimiter == ","

    rows = samples[delimiter := max(samples, key=fitting)]
    names, guess = list(map(folded, trimmed(columns))), _header(rows, set())
    labels = takewhile(lambda row: _LABEL.search(row.cells[0]), rows)
    titles = max(guess + _may_be_title(rows, guess), len(list(labels)))
    for at, row in enumerate(rows[: titles + 1]):
        if [folded(cell).strip('"') for cell in trimmed(row.cells)] == names:
            return delimiter, at
    if _heads_numbers(rows, 0):
        doubt = f"line {rows[0].start + 1} looks like a header, but is counted as a row"
        names_there = listed(rows[0].cells)
        notes.append(Note(f"{doubt} because --columns gives other names than {names_there}", True))
    return delimiter, None


def _guessed_header(
    samples: dict[str, list[_Row]], fields: Sequence[FieldPath], notes: list[Note]
) -> tuple[str, int]:
    wanted = {folded(name) for field in fields for name, _ in field.heads}
    delimiter, at = _best_header(samples, wanted)
    rows = samples[delimiter]
    # A wanted name in the header settles any doubt.
    if not rows[at].found(wanted) and (doubt := _doubt_about_header(rows, at)):
        taken = f"took line {rows[at].start + 1}, {listed(rows[at].cells)}, for the header"
        notes.append(Note(f"{taken}, but {doubt}; if so, name the columns with --columns", True))
    elif _best_header(samples, set()) != (delimiter, at):
        notes.append(
            Note("only the wanted names show which row is the header; `send` needs --columns")
        )
    return delimiter, at


def _best_header(samples: dict[str, list[_Row]], wanted: set[str]) -> tuple[str, int]:
    places = {delimiter: _header(rows, wanted) for delimiter, rows in samples.items()}

    def merit(delimiter: str) -> tuple[int, float, int]:
        """The wanted names in its header, the share of rows that fit that, and its width."""
        rows = samples[delimiter][places[delimiter] :]
        width = rows[0].width
        fitting = sum(row.fits(width) for row in rows) / len(samples[delimiter])
        return rows[0].found(wanted), fitting if width > 1 else 0, width

    best = max(samples, key=merit)
    return best, places[best]


def _doubt_about_header(rows: list[_Row], at: int) -> str | None:
    if rows[at].has_values:
        return "it looks like a row of data"
    if _may_be_title(rows, at):
        return f"it may be a title above the header {listed(rows[at + 1].cells)}"
    if at != (first := _first_full_row(rows)):
        return f"the header may be {listed(rows[first].cells)}, which was skipped as a title"
    return None


def _first_full_row(rows: list[_Row]) -> int:
    """The first row that is as wide as most are, and at least half filled."""
    widths = Counter(row.width for row in rows)
    width = max(widths, key=lambda each: (widths[each], each))
    for at, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        if row.width >= width and 2 * sum(bool(cell.strip()) for cell in row.cells) >= width:
            return at
    return 0


def _header(rows: list[_Row], wanted: set[str]) -> int:
    """The first full row that is no title, unless the wanted names are in another."""
    first = _first_full_row(rows)
    best = _header_below_title(rows, first)
    for at, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        if (found := row.found(wanted)) > rows[best].found(wanted):
            # One cell that equals a field's name may well be data, or a title.
            is_credible = len(row.cells) > 1 if at < first else at == first or row.after_blank
            if found > 1 or is_credible or (at == first + 1 and _heads_numbers(rows, at)):
                best = at
    return best


def _header_below_title(rows: list[_Row], first: int) -> int:
    """The header's place, which is `first` unless that row is a title as wide as the table."""
    title, below = rows[first], range(first + 1, min(first + _MAX_TITLE_ROWS, len(rows) - 1))
    at = next((at for at in below if rows[at].could_be_header), None)
    if at is None or rows[at].width < title.width:
        return first
    row, is_odd = rows[at], not title.could_be_header
    is_prose = any(len(cell.split()) > 2 for cell in title.cells)
    has_more_words = title.spaces > row.spaces
    if all(_is_label(each, title.width) for each in rows[first:at]):
        is_title = True
    elif at > first + 1:
        is_apart = row.after_blank or (is_odd and not title.has_values)
        is_title = _heads_numbers(rows, at) and is_apart and (is_odd or is_prose)
    elif _heads_numbers(rows, at):
        is_title = is_odd or row.after_blank or has_more_words
    else:
        # In one column, a blank row that is one of several is only a missing value.
        is_only_gap = row.after_blank and not any(each.after_blank for each in rows[at + 1 :])
        is_title = is_only_gap and (is_odd or is_prose or (title.width == 1 and has_more_words))
    return at if is_title else first


def _is_label(row: _Row, width: int) -> bool:
    """Whether the row reads like `Exported:,today`, `# Source: shop` or `Report,2026-01-05`."""
    is_dated = any(map(_DATE.search, row.cells[1:])) and not _VALUE.match(row.cells[0])
    return (width > 1 and is_dated) or bool(_LABEL.search(row.cells[0]))


def _may_be_title(rows: list[_Row], at: int) -> bool:
    """Whether the row after the one that was taken for the header looks like a header too."""
    if at + 2 >= len(rows) or not (below := rows[at + 1]).could_be_header:
        return False
    is_sentence = any(cell[:1] == " " for cell in rows[at].cells) and not below.spaces
    return below.after_blank or is_sentence or _heads_numbers(rows, at + 1)


def _heads_numbers(rows: list[_Row], at: int) -> bool:
    """Whether the row could be a header, and has no digit where the rows below it have some."""
    if not rows[at].could_be_header:
        return False
    numeric_names = []
    for place, name in enumerate(rows[at].cells):
        cells = [cell for row in rows[at + 1 :] for cell in row.cells[place : place + 1] if cell]
        if cells and 5 * sum(bool(_DIGIT.search(cell)) for cell in cells) >= 4 * len(cells):
            numeric_names.append(name)
    return bool(numeric_names) and not any(map(_DIGIT.search, numeric_names))

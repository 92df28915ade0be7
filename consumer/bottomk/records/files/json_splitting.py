"""Cuts a JSON array, or a run of pretty-printed objects, into its records.

It follows only quotes and brackets. Each record is then parsed on its own, by the same code as a
record from a topic.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from bottomk.errors import DataError, LimitError
from bottomk.records.batch import MAX_RECORD_BYTES
from bottomk.records.files.lines import Lines, too_long
from bottomk.records.formats.json_format import MAX_DEPTH, pack_json
from bottomk_kernels.core.jit import Ints

UNWRAP = "; if an object wraps the records, pipe them in from `jq -c '.NAME[]'`"
_MARKS = bytes(byte in b'"[]{},\n' for byte in range(256))
_STEPS = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)
_QUOTE, _COMMA, _LINE_FEED, _OPEN_ARRAY, _CLOSE_ARRAY = b'",\n[]'
_SPACE = b" \t\r\n"


def too_deep(line: int) -> LimitError:
    return LimitError(f"line {line}: JSON is nested deeper than the limit of {MAX_DEPTH} levels")


class _Structure:
    """The nesting depth, the line, and whether a string is open, after the blocks so far."""

    def __init__(self, array: bool) -> None:
        self._array = array
        self._in_string = self._escaped = False
        self.depth, self.line = 0, 1

    def cuts(self, block: bytes) -> tuple[Ints, Ints, Ints]:
        """For each cut: where the piece before it ends, where the next starts, and the line."""
        masked = self._without_escapes(block)
        places = np.flatnonzero(np.frombuffer(masked.translate(_MARKS), np.bool_))
        if not places.size:
            return places, places, places
        marks = np.frombuffer(masked, np.uint8)[places]
        quoted = np.logical_xor.accumulate(marks == _QUOTE) ^ self._in_string
        lines = self.line + np.cumsum(marks == _LINE_FEED)
        steps = _STEPS[marks] * ~quoted
        depths = self.depth + np.cumsum(steps)
        opens, closes = (steps > 0) & (depths == 1), (steps < 0) & (depths == 0)
        stray = depths < 0
        if self._array:
            stray |= (opens & (marks != _OPEN_ARRAY)) | (closes & (marks != _CLOSE_ARRAY))
        unclosed = quoted & (marks == _LINE_FEED)
        if (faults := np.flatnonzero(stray | unclosed | (depths > MAX_DEPTH + self._array))).size:
            at = faults[0]
            if unclosed[at]:
                raise DataError(f"line {lines[at] - 1}: a JSON string has no closing quote")
            if stray[at]:
                raise DataError(f"line {lines[at]}: the JSON has a stray {chr(marks[at])!r}")
            raise too_deep(lines[at])
        self._in_string, self.depth, self.line = bool(quoted[-1]), int(depths[-1]), int(lines[-1])
        commas = (marks == _COMMA) & ~quoted & (depths == self._array)
        cuts = np.flatnonzero(opens | closes | commas)
        ends, starts = places[cuts], places[cuts] + 1
        if not self._array:
            # The outer brackets belong to the record.
            ends, starts = ends + closes[cuts], starts - opens[cuts]
        return ends, starts, lines[cuts]

    def _without_escapes(self, block: bytes) -> bytes:
        if self._escaped and block.startswith((b"\\", b'"')):
            block = b"_" + block[1:]
        if b"\\" in block:
            block = block.replace(b"\\\\", b"__").replace(b'\\"', b"__")
        self._escaped = block.endswith(b"\\")
        return block


def split_json(blocks: Iterable[bytes], array: bool) -> Iterator[Lines]:
    structure = _Structure(array)
    held: list[bytes] = []
    held_line = 1
    for block in blocks:
        ends, starts, lines = (part.tolist() for part in structure.cuts(block))
        bounds = zip([0, *starts], [*ends, len(block)], strict=True)
        pieces = [block[start:end] for start, end in bounds]
        held.append(pieces[0])
        if sum(map(len, held)) > MAX_RECORD_BYTES:
            line = _first_line(held[0], held_line)
            raise too_long("a JSON record", line, "" if array else UNWRAP)
        if ends:
            yield _records([b"".join(held), *pieces[1:-1]], [held_line, *lines[:-1]])
            held, held_line = [pieces[-1]], lines[-1]
    if structure.depth:
        raise DataError(f"the JSON is cut short: a bracket is still open after line {held_line}")
    if (rest := b"".join(held)).strip():
        yield _records([rest], [held_line])


def _records(pieces: list[bytes], lines: list[int]) -> Lines:
    records, numbers = [], []
    for piece, line in zip(pieces, lines, strict=True):
        if record := piece.strip(_SPACE):
            records.append(record)
            numbers.append(line if record is piece else _first_line(piece, line))
    return Lines(pack_json(records), np.array(numbers, np.int64))


def _first_line(piece: bytes, line: int) -> int:
    return line + piece.count(b"\n", 0, len(piece) - len(piece.lstrip(_SPACE)))

"""Cuts a text file into lines, a block at a time."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from bottomk.errors import LimitError
from bottomk.records.batch import MAX_RECORD_BYTES
from bottomk.records.payloads import PADDING
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints, frozen
from bottomk_kernels.parsing import glancing
from bottomk_kernels.sketching import spans

_SPACE = ord(" ")
# Below this, a block is not worth compiling a kernel.
_SMALL_BYTES = 1 << 16
_LINE, _SAMPLE_LINES = re.compile(rb"[^\n]+"), 20


class Batch(NamedTuple):
    """Whole lines, each with its line feed, and the number of the first."""

    parts: list[bytes | memoryview]
    line: int
    lines: int

    @classmethod
    def of(cls, text: bytes, line: int) -> "Batch":
        return cls([text], line, line_feeds(text))

    def __bytes__(self) -> bytes:
        return b"".join(self.parts)

    def joined(self) -> Texts:
        """As one text, in a buffer that kernels may read ahead in."""
        data = np.concatenate([np.frombuffer(part, np.uint8) for part in (*self.parts, PADDING)])
        return Texts(frozen(data), np.zeros(1, np.int64), np.array([data.size - len(PADDING)]))


class Lines(NamedTuple):
    """The bytes of some records, the line on which each begins, and the blank lines left out."""

    texts: Texts
    numbers: Ints
    blank: int = 0


def first_lines(head: bytes) -> list[bytes]:
    lines = (match[0] for match in _LINE.finditer(head))
    return list(islice(filter(bytes.strip, lines), _SAMPLE_LINES))


def survey(block: bytes) -> tuple[int, bool]:
    """The number of line feeds, and whether all is ASCII."""
    if len(block) < _SMALL_BYTES:
        return block.count(b"\n"), block.isascii()
    return glancing.survey(np.frombuffer(block, np.uint8))


def line_feeds(block: bytes) -> int:
    return survey(block)[0]


def too_long(what: str, line: int, remedy: str = "") -> LimitError:
    limit = f"{MAX_RECORD_BYTES >> 20} MiB"
    return LimitError(f"line {line}: {what} is longer than the limit of {limit}{remedy}")


def whole_lines(blocks: Iterable[bytes], batch_blocks: int, remedy: str = "") -> Iterator[Batch]:
    """The first two batches, in which a table's layout is found, have only one block each."""
    parts: list[bytes | memoryview] = []
    line, lines, held_bytes, gathered = 1, 0, 0, 0
    for block in blocks:
        first_end = block.find(b"\n")
        if held_bytes + (len(block) if first_end < 0 else first_end) > MAX_RECORD_BYTES:
            raise too_long("the line", line + lines, remedy)
        if first_end < 0:
            parts.append(block)
            held_bytes += len(block)
            continue
        cut, gathered = block.rfind(b"\n") + 1, gathered + 1
        parts.append(memoryview(block)[:cut])
        lines, held_bytes = lines + line_feeds(block), len(block) - cut
        if gathered <= 2 or (gathered - 2) % batch_blocks == 0:
            yield Batch(parts, line, lines)
            parts, line, lines = [], line + lines, 0
        parts.append(block[cut:])
    if held_bytes or lines:
        yield Batch([*parts, b"\n" * bool(held_bytes)], line, lines + bool(held_bytes))


def split_lines(batch: Batch) -> Lines:
    """Returns the lines that are not blank, in a buffer that the JSON scanner can read."""
    (data, start, end), first_line = batch.joined(), batch.line
    bounds = np.empty((2, batch.lines + 1), np.int64)
    spans.find_lines(data, start, end, np.empty(1, np.int64), bounds[0], bounds[1])
    starts, ends = bounds[0, :-1], bounds[0, 1:] - 1
    texts = Texts(data, starts, ends)
    filled = texts.present
    suspects = np.flatnonzero(filled & (data.take(starts) <= _SPACE))
    suspects = suspects[data[ends[suspects] - 1] <= _SPACE]
    filled[suspects] = [not text.isspace() for text in texts.take(suspects).tolist()]
    if filled.all():
        return Lines(texts, np.arange(first_line, first_line + texts.size))
    rows = np.flatnonzero(filled)
    return Lines(texts.take(rows), rows + first_line, texts.size - rows.size)

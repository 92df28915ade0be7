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
from bottomk_kernels.core.jit import Ints

_LINE_FEED, _SPACE = b"\n "
_LINE, _SAMPLE_LINES = re.compile(rb"[^\n]+"), 20


class Lines(NamedTuple):
    """The bytes of some records, the line on which each begins, and the blank lines left out."""

    texts: Texts
    numbers: Ints
    blank: int = 0


def first_lines(head: bytes) -> list[bytes]:
    lines = (match[0] for match in _LINE.finditer(head))
    return list(islice(filter(bytes.strip, lines), _SAMPLE_LINES))


def line_feeds(block: bytes) -> int:
    """Several times quicker than bytes.count."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == _LINE_FEED))


def too_long(what: str, line: int, remedy: str = "") -> LimitError:
    limit = f"{MAX_RECORD_BYTES >> 20} MiB"
    return LimitError(f"line {line}: {what} is longer than the limit of {limit}{remedy}")


def whole_lines(blocks: Iterable[bytes], remedy: str = "") -> Iterator[tuple[bytes, int]]:
    """Yields blocks that end with a line feed, each with the number of its first line."""
    held: list[bytes | memoryview] = []
    line = 1
    for block in blocks:
        first_end = block.find(b"\n")
        if sum(map(len, held)) + (len(block) if first_end < 0 else first_end) > MAX_RECORD_BYTES:
            raise too_long("the line", line, remedy)
        if first_end < 0:
            held.append(block)
            continue
        cut = block.rfind(b"\n") + 1
        yield b"".join([*held, memoryview(block)[:cut]]), line
        held = [block[cut:]]
        line += line_feeds(block)
    if any(held):
        yield b"".join([*held, b"\n"]), line


def split_lines(block: bytes, first_line: int) -> Lines:
    """Returns the lines that are not blank, in a buffer that the JSON scanner can read."""
    data = np.frombuffer(block + PADDING, np.uint8)
    ends = np.flatnonzero(data == _LINE_FEED)
    starts = np.concatenate([[0], ends[:-1] + 1])
    texts = Texts(data, starts, ends)
    filled = texts.present
    suspects = np.flatnonzero(filled & (data[starts] <= _SPACE) & (data[ends - 1] <= _SPACE))
    filled[suspects] = [not text.isspace() for text in texts.take(suspects).tolist()]
    if filled.all():
        return Lines(texts, np.arange(first_line, first_line + texts.size))
    rows = np.flatnonzero(filled)
    return Lines(texts.take(rows), rows + first_line, texts.size - rows.size)

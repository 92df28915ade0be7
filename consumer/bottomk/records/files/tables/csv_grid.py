"""Finds the cells of a block of CSV with numpy, which is faster than the csv module.

It gives up on a block with any irregular row, and the csv module then reads that block.
"""

from typing import NamedTuple

import numpy as np

from bottomk.records.files.encodings import is_utf8
from bottomk.records.files.tables.csv_rows import Dialect
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Bytes, Ints

_QUOTE, _LINE_FEED = b'"\n'
# The bytes that no kind of space starts with.
_STARTS_TEXT = np.array([byte > 32 and byte not in b"\xc2\xe1\xe2\xe3" for byte in range(256)])


class Grid(NamedTuple):
    data: Bytes
    # By row and column, inside any quotes.
    starts: Ints
    ends: Ints
    # The places of the quotes that are doubled.
    doubled: Ints
    # For each row, the lines in the block before it.
    line_offsets: Ints

    def column(self, place: int) -> Texts:
        texts = Texts(self.data, self.starts[:, place].copy(), self.ends[:, place].copy())
        before, through = np.searchsorted(self.doubled, [texts.starts, texts.ends])
        if not (rows := np.flatnonzero(before < through)).size:
            return texts
        unescaped = [text.replace(b'""', b'"') for text in texts.take(rows).tolist()]
        return texts.patched(rows, Texts.pack(unescaped))


def find_grid(block: bytes, dialect: Dialect, width: int) -> Grid | None:
    """The block must hold whole lines, and start outside quotes."""
    if dialect.spaced or not dialect.delimiter.isascii() or b"\r" in block or not is_utf8(block):
        return None
    data = np.frombuffer(block, np.uint8)
    is_line_feed = data == _LINE_FEED
    is_separator = is_line_feed | (data == ord(dialect.delimiter))
    ends: Ints = np.flatnonzero(is_separator)
    doubled = quotes = np.flatnonzero(data == _QUOTE)
    if quotes.size:
        # Place -1 is the last line feed, which serves for the start of the block.
        outside = np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])
        if quotes.size % 2 or not (is_separator[outside] | (data[outside] == _QUOTE)).all():
            return None
        doubled = quotes[1::2][data[quotes[1::2] + 1] == _QUOTE]
        ends = ends[np.searchsorted(quotes, ends) % 2 == 0]
    if ends.size % width:
        return None
    starts = np.concatenate([[0], ends[:-1] + 1]).reshape(-1, width)
    ends = ends.reshape(-1, width)
    if not is_line_feed[ends[:, -1]].all() or is_line_feed[ends[:, :-1]].any():
        return None
    line_offsets = np.searchsorted(np.flatnonzero(is_line_feed), starts[:, 0])
    quoted = data[starts] == _QUOTE
    starts, ends = starts + quoted, ends - quoted
    if not ((ends > starts) & _STARTS_TEXT[data[starts]]).any(axis=1).all():
        return None
    return Grid(data, starts, ends, doubled, line_offsets)

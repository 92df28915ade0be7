"""Converts text in any encoding, with any line ends, to UTF-8 with line feeds."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

from bottomk.errors import ConfigError, DataError
from bottomk.records.batch import Note
from bottomk.records.files.lines import survey

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_SAMPLE_BYTES = 4096
_ASCII = bytes(range(128))
_UNFINISHED = re.compile(rb"(?:[\r\x1a]+|[\xc0-\xff][\x80-\xbf]*)\Z")


def check_encoding(name: str) -> str:
    try:
        b"\n\n\n\n".decode(name, "ignore")
        return codecs.lookup(name).name
    except (LookupError, ValueError):
        raise ConfigError(
            f"no encoding {name!r}; use a name like utf-8, utf-16, cp1252 or shift_jis"
        ) from None


def marked_encoding(head: bytes) -> str | None:
    """Returns the encoding that a byte-order mark shows, or that UTF-16's zero bytes do."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    sample = head[:_SAMPLE_BYTES]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > max(len(sample) // 8, 8 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def utf8_blocks(
    head: bytes, rest: Iterable[bytes], encoding: str | None, notes: list[Note]
) -> Iterator[bytes]:
    """Bytes that are invalid in a UTF-8 file pass, so that only their rows are rejected."""
    marked = marked_encoding(head)
    if encoding is None or head.startswith(tuple(_MARKS)):
        encoding = marked
    blocks: Iterable[bytes] = chain([head], rest)
    if encoding is None:
        return _tidied(_utf8_or_windows(_cut_cleanly(blocks), notes))
    if (name := check_encoding(encoding)) not in ("utf-8", "utf-8-sig"):
        blocks = _recoded(blocks, marked if name == "utf-16" and marked else name)
    return _tidied(_cut_cleanly(blocks))


def _recoded(blocks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    try:
        for block in blocks:
            text = decoder.decode(block)
            line += text.count("\n")
            yield text.encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].decode(encoding, "replace").count("\n")
        raise DataError(
            f"line {line} is not valid {encoding}; name the file's encoding with --encoding"
        ) from None


def _utf8_or_windows(blocks: Iterator[bytes], notes: list[Note]) -> Iterator[bytes]:
    """The first block that is not ASCII decides between UTF-8 and Windows-1252."""
    line, windows = 1, False
    for block in blocks:
        feeds, is_ascii = survey(block)
        if is_ascii:
            yield block
        elif _share_of_utf8(block) < 0.5:
            if not windows:
                notes.append(Note("not UTF-8, so read as Windows-1252; --encoding names another"))
            windows = True
            yield _from_windows(block, line)
        elif not windows:
            yield block
            yield from blocks
        elif _share_of_utf8(block) == 1 and len(block.translate(None, _ASCII)) > 8:
            raise DataError(
                f"turns from Windows-1252 to UTF-8 after line {line}; choose with --encoding"
            )
        else:
            yield _from_windows(block, line)
        line += feeds


def _from_windows(block: bytes, line: int) -> bytes:
    try:
        return block.decode("cp1252").encode()
    except UnicodeDecodeError as error:
        line += block.count(b"\n", 0, error.start)
        raise DataError(
            f"line {line} is neither UTF-8 nor Windows-1252; name the encoding with --encoding"
        ) from None


def _share_of_utf8(block: bytes) -> float:
    """Returns the share of the bytes past ASCII that are in valid UTF-8 sequences."""
    invalid = len(block) - len(block.decode(errors="ignore").encode())
    return 1 - invalid / len(block.translate(None, _ASCII))


def _cut_cleanly(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The same bytes, in blocks that do not end inside a character of UTF-8 or a line end."""
    held = b""
    for block, following in pairwise(chain(filter(None, blocks), [b""])):
        block = held + block
        unfinished = following and _UNFINISHED.search(block, max(0, len(block) - 4))
        cut = unfinished.start() if unfinished else len(block)
        block, held = block[:cut], block[cut:]
        # Control-Z is the end-of-file mark of DOS.
        yield block if following else block.rstrip(b"\r\x1a")


def _tidied(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Removes carriage returns, and the byte-order marks at the start of each joined file."""
    returns_end_lines, at_line_start = None, True
    for block in filter(None, blocks):
        if returns_end_lines is None:
            returns_end_lines = block.count(b"\r") > 2 * block.count(b"\n")
        if b"\r" in block:
            block = block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n")
            block = block.replace(b"\r", b"\n") if returns_end_lines else block
        if b"\xef" in block:
            block = block.replace(b"\n" + codecs.BOM_UTF8, b"\n")
            while at_line_start and block.startswith(codecs.BOM_UTF8):
                block = block.removeprefix(codecs.BOM_UTF8)
        if block:
            at_line_start = block.endswith(b"\n")
            yield block

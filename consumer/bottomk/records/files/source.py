"""A file's bytes in blocks, decompressed, and the files inside a zip archive."""

import sys
import tempfile
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import PurePosixPath
from typing import IO

from bottomk.errors import BottomkError, ConfigError, DataError, LimitError
from bottomk.records.batch import Note
from bottomk.records.files.folders import is_passed_over
from bottomk.records.formats.compression import (
    BLOCK_BYTES,
    MARK_BYTES,
    PART_BYTES,
    compression_of,
    decompressed,
)
from bottomk.threads import Item, Map, Result

# Logs and tables shrink 5 to 50 times.
MAX_EXPANSION, FREE_EXPANSION_BYTES = 500, 64 << 20
# The second is an archive with no files.
ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
# Documents that are zip archives, by a file that each holds.
_DOCUMENTS = {
    "xl/workbook.xml": "an Excel workbook; save it as CSV",
    "xl/workbook.bin": "an Excel workbook; save it as CSV",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "[Content_Types].xml": "an Excel workbook or another Office document; save it as CSV",
    "content.xml": "an OpenDocument spreadsheet or text; save it as CSV",
    "Index/Document.iwa": "a Numbers spreadsheet or another iWork document; save it as CSV",
    "META-INF/MANIFEST.MF": "a Java archive",
}
_ENCRYPTED = 1
# The standard library bounds the output of one read only for these.
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


class Source:
    """An open file. It is read once and without seeking, since it may be a pipe."""

    def __init__(self, name: str, file: IO[bytes], archive: "Source | None" = None) -> None:
        self.name, self._file, self._archive = name, file, archive
        self._ahead = file.read(MARK_BYTES)
        self._expanded_bytes = self.bytes_read = 0
        # A packed key can look like any mark.
        self._compression = None if name.lower().endswith(".u64") else compression_of(self._ahead)
        self.notes: list[Note] = archive.notes if archive else []

    def warn(self, text: str) -> None:
        self.notes.append(Note(text, is_warning=True))

    def _read(self, size: int) -> bytes:
        data, self._ahead = self._ahead + self._file.read(size - len(self._ahead)), b""
        self.bytes_read += len(data)
        return data

    def blocks(self) -> Iterator[bytes]:
        """Every block but the last is full, so a pipe and a file are cut at the same places."""
        if not self._compression:
            yield from iter(lambda: self._read(BLOCK_BYTES), b"")
            return
        for block in decompressed(self._compression, iter(lambda: self._read(PART_BYTES), b"")):
            self.count_expanded(len(block), f"pipe it in from `{self._compression} -dc`")
            yield block

    def keeping_step(self, map: Map) -> Map:
        """As `map`, but a note waits for the item that caused it, though reading runs ahead."""

        def mapped(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
            noted = deque[list[Note]]()

            def taken() -> Iterator[Item]:
                for item in items:
                    noted.append(self.notes.copy())
                    self.notes.clear()
                    yield item

            for result in map(function, taken()):
                self.notes += noted.popleft()
                yield result

        return mapped

    def count_expanded(self, size: int, remedy: str) -> None:
        """All the layers of compression in one stored file share one limit."""
        stored = self._archive or self
        stored._expanded_bytes += size
        if expands_too_far(stored.bytes_read, stored._expanded_bytes):
            raise LimitError(
                f"expands more than {MAX_EXPANSION} times, which is the limit; "
                f"if you trust it, {remedy}"
            )

    @property
    def is_seekable(self) -> bool:
        return self._file.seekable() and not (self._compression or self._archive)

    @contextmanager
    def seekable(self, blocks: Iterable[bytes]) -> Iterator[IO[bytes]]:
        """Gives the file, or a copy of its blocks, to a format whose index is at its end."""
        if self.is_seekable:
            yield self._file
            return
        with tempfile.TemporaryFile() as copy:
            copy.writelines(blocks)
            yield copy

    def members(self, blocks: Iterable[bytes]) -> Iterator["Source"]:
        """The files in this zip archive. Read them inside `damage_reported`."""
        with self.seekable(blocks) as file, damage_reported(), zipfile.ZipFile(file) as archive:
            for name in filter(archive.NameToInfo.__contains__, _DOCUMENTS):
                raise DataError(f"is {_DOCUMENTS[name]}")
            if not (members := list(filter(self._holds_data, archive.infolist()))):
                raise DataError("is a zip archive with no file to read")
            if self.is_seekable:
                self.bytes_read = file.seek(0, 2)
            self.count_expanded(sum(member.file_size for member in members), "unpack it")
            for member in members:
                if member.flag_bits & _ENCRYPTED or member.compress_type not in _ZIP_METHODS:
                    how = "encrypted" if member.flag_bits & _ENCRYPTED else "not deflated"
                    raise DataError(f"holds {member.filename!r}, which is {how}; unpack it")
                with archive.open(member) as stream:
                    yield Source(member.filename, stream, self)

    def _holds_data(self, member: zipfile.ZipInfo) -> bool:
        names = [name for name in PurePosixPath(member.filename).parts if name != ".."]
        notes: dict[str, Note] = {}
        is_data = not any(is_passed_over(name, notes) for name in names)
        self.notes += (note._replace(text=f"{name}: {note.text}") for name, note in notes.items())
        return is_data and not member.filename.endswith("/")


def expands_too_far(stored_bytes: int, expanded_bytes: int) -> bool:
    return expanded_bytes > FREE_EXPANSION_BYTES + MAX_EXPANSION * stored_bytes


@contextmanager
def open_source(path: str) -> Iterator[Source]:
    try:
        file = nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise ConfigError(f"cannot be opened: {error.strerror}") from None
    with file as opened:
        yield Source(path, opened)


@contextmanager
def damage_reported() -> Iterator[None]:
    try:
        yield
    except BottomkError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError) as error:
        raise DataError(f"the zip archive is damaged or cut short: {str(error)!r:.200}") from None

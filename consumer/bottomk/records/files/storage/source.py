"""A file's bytes in blocks, decompressed."""

import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO

from bottomk.errors import ConfigError, LimitError
from bottomk.records.files.storage.compression import (
    BLOCK_BYTES,
    MARK_BYTES,
    compression_of,
    decompressed,
)

# Logs and tables shrink 5 to 50 times.
MAX_EXPANSION, FREE_EXPANSION_BYTES = 500, 64 << 20
# What follows each of many small compressed streams is copied, so the parts are kept short.
_COMPRESSED_PART_BYTES = 1 << 16


class Source:
    """Counts the bytes read, and looks at the first ones without seeking, which a pipe cannot."""

    def __init__(self, file: IO[bytes], archive: "Source | None" = None) -> None:
        self._file, self._archive = file, archive
        self._ahead = file.read(MARK_BYTES)
        self._expanded_bytes = 0
        self.bytes_read = 0
        self.notes: list[str] = archive.notes if archive else []
        self.compression = compression_of(self._ahead)

    def _read(self, size: int) -> bytes:
        data, self._ahead = self._ahead + self._file.read(size - len(self._ahead)), b""
        self.bytes_read += len(data)
        return data

    def blocks(self) -> Iterator[bytes]:
        """Every block but the last is full, so a pipe and a file are cut at the same places."""
        if not self.compression:
            yield from iter(lambda: self._read(BLOCK_BYTES), b"")
            return
        parts = iter(lambda: self._read(_COMPRESSED_PART_BYTES), b"")
        for block in decompressed(self.compression, parts):
            self.count_expanded(len(block), f"pipe it in from `{self.compression} -dc`")
            yield block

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
        return self._file.seekable() and not (self.compression or self._archive)

    @contextmanager
    def seekable(self, blocks: Iterable[bytes]) -> Iterator[IO[bytes]]:
        """Gives the file, or a copy of its blocks, to a format whose index is at its end."""
        if self.is_seekable:
            yield self._file
            return
        with tempfile.TemporaryFile() as copy:
            copy.writelines(blocks)
            yield copy


def expands_too_far(stored_bytes: int, expanded_bytes: int) -> bool:
    return expanded_bytes > FREE_EXPANSION_BYTES + MAX_EXPANSION * stored_bytes


@contextmanager
def open_source(path: str) -> Iterator[Source]:
    if path == "-":
        yield Source(sys.stdin.buffer)
        return
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise ConfigError(f"cannot be opened: {error.strerror}") from None
    with file:
        yield Source(file)

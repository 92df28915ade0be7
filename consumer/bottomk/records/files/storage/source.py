"""A file's bytes in blocks, decompressed."""

import gzip
import io
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from bottomk.errors import ConfigError, DataError, LimitError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

BLOCK_BYTES = 1 << 20
# Logs and tables shrink 5 to 50 times.
MAX_EXPANSION, FREE_EXPANSION_BYTES = 500, 64 << 20
_GZIP = b"\x1f\x8b\x08"
# The second is the skippable frame that pzstd starts with.
_ZSTD = (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")


class Source(io.RawIOBase):
    """Counts the bytes read, and looks at the first ones without seeking, which a pipe cannot."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.bytes_read = 0
        self.notes: list[str] = []
        self._ahead = file.read(4)
        self.compression = (
            "gzip" if self._ahead.startswith(_GZIP) else "zstd" if self._ahead in _ZSTD else None
        )

    def read(self, size: int = BLOCK_BYTES, /) -> bytes:
        data, self._ahead = self._ahead[:size], self._ahead[size:]
        data += self.file.read(size - len(data))
        self.bytes_read += len(data)
        return data

    def readable(self) -> bool:
        return True

    def blocks(self) -> Iterator[bytes]:
        """Every block but the last is full, so a pipe and a file are cut at the same places."""
        if not self.compression:
            yield from iter(lambda: self.read(BLOCK_BYTES), b"")
            return
        opener: Any = gzip.open if self.compression == "gzip" else zstd.open
        size = 0
        try:
            with opener(self) as stream:
                while block := stream.read(BLOCK_BYTES):
                    size += len(block)
                    if expands_too_far(self.bytes_read, size):
                        raise LimitError(
                            f"expands more than {MAX_EXPANSION} times, which is the limit; "
                            f"if you trust it, pipe it in from `{self.compression} -dc`"
                        )
                    yield block
        except EOFError:
            raise DataError(f"the {self.compression} data is cut short") from None
        except (gzip.BadGzipFile, zlib.error, zstd.ZstdError) as error:
            raise DataError(f"the {self.compression} data is damaged: {error}") from None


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

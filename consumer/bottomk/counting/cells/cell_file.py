"""An SQLite file of cells: blocks of hashes, cut into pages so that a part can be read alone.

The file is only ever a cache. SQLite keeps each write whole when the process dies, but checks no
content and is not asked to sync. So every row has a checksum, and the `marks` rows tie the others
together. Whatever fails a check raises `DamagedCache`, and the file is then thrown away.
"""

import secrets
import sqlite3
import struct
import threading
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from bottomk.errors import BottomkError
from bottomk.sketch.pool import gathered
from bottomk.sketch.texts import bytes_of
from bottomk_kernels.core.jit import Ints, Words

PAGE_HASHES = 2048
_PAGE_BYTES, _PAGE_BITS = 8 * PAGE_HASHES, 20
_VERSION = b"BTMC\1"
_BLOCKS, _CHECKPOINT = range(2)
# The newest block, and the sum of the salts of those that exist.
_TALLY = struct.Struct("<qQ")
_SCHEMA = """
pragma page_size = 16384; pragma synchronous = off; pragma locking_mode = exclusive;
pragma secure_delete = off;
create table if not exists pages (id integer primary key, checksum, data);
create table if not exists blocks (id integer primary key, checksum, data);
create table if not exists marks (id integer primary key, checksum, data);
"""


class DamagedCache(BottomkError):
    """Cells on disk were not as they had been written. Their file has been deleted."""

    exit_code = 3


class CannotWrite(Exception):
    """The disk is full or read-only. The file is as it was before."""


class CellFile:
    """Without a path it is private, and has no name, so it goes with the process.

    `identity` says what the cells are a copy of. A file with another one counts as damaged.
    """

    def __init__(self, path: Path | None = None, identity: bytes = b"") -> None:
        self.path, self._seed = path, zlib.crc32(_VERSION + identity)
        self._connection: sqlite3.Connection | None = None
        # A block's number can come again after a lost write. Its salt then tells the pages apart.
        self._salts: dict[int, int] = {}
        self._newest = 0
        self._damage: DamagedCache | None = None
        # Readers may be many threads, and some Pythons share a statement between their cursors.
        self._reader = threading.Lock()

    @property
    def _database(self) -> sqlite3.Connection:
        if self._damage:
            raise self._damage
        if self._connection is None:
            connection = sqlite3.connect(self.path or "", check_same_thread=False)
            try:
                connection.executescript(_SCHEMA)
            except sqlite3.Error:
                connection.close()
                raise
            self._connection = connection
        return self._connection

    def _damaged(self, cause: object) -> DamagedCache:
        self.discard()
        place = self.path or "a temporary file"
        self._damage = DamagedCache(f"the cells in {place} were damaged ({cause})")
        return self._damage

    @contextmanager
    def _reading(self) -> Iterator[sqlite3.Connection]:
        try:
            yield self._database
        except (sqlite3.Error, MemoryError, UnicodeDecodeError) as error:
            raise self._damaged(error) from None

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._database as database:
                yield database
        except sqlite3.OperationalError as error:
            raise CannotWrite(str(error)) from None
        except sqlite3.Error as error:
            raise self._damaged(error) from None

    def _checksum(self, id: int, data: bytes | memoryview, salt: int = 0) -> int:
        return zlib.crc32(data, (self._seed ^ salt ^ id * 0x9E3779B1) & 0xFFFFFFFF)

    def _rows(
        self, table: str, first: int, last: int, salt: int = 0
    ) -> Iterator[tuple[int, bytes]]:
        with self._reading() as database:
            query = f"select id, checksum, data from {table} where id between ? and ? order by id"
            for id, checksum, data in database.execute(query, (first, last)):
                if not isinstance(data, bytes) or checksum != self._checksum(id, data, salt):
                    raise self._damaged("a checksum does not match")
                yield id, data

    def _put(self, table: str, id: int, data: bytes | memoryview, salt: int = 0) -> None:
        row = id, self._checksum(id, data, salt), data
        self._database.execute(f"insert or replace into {table} values (?, ?, ?)", row)

    def _put_tally(self, newest: int, salts: int) -> None:
        self._put("marks", _BLOCKS, _TALLY.pack(newest, salts))

    def blocks(self) -> Iterator[tuple[int, bytes]]:
        """The number and index of each block, oldest first. Read these before anything else."""
        for id, data in self._rows("blocks", 0, 1 << 40):
            self._salts[id] = int.from_bytes(data[:4])
            yield id, data[4:]
        tally = dict(self._rows("marks", _BLOCKS, _BLOCKS)).get(_BLOCKS, _TALLY.pack(0, 0))
        self._newest, salts = _TALLY.unpack(tally)
        if salts != sum(self._salts.values()):
            raise self._damaged("a block is missing")

    def read_checkpoint(self) -> bytes | None:
        for _, data in self._rows("marks", _CHECKPOINT, _CHECKPOINT):
            if int.from_bytes(data[:8]) > self._newest:
                raise self._damaged("its checkpoint is newer than its cells")
            return data[8:]
        return None

    def write_checkpoint(self, state: bytes) -> None:
        with self._writing():
            self._put("marks", _CHECKPOINT, self._newest.to_bytes(8) + state)

    def add(self, index: bytes, hashes: Words) -> int:
        """Store a block, and return its number, which is above 0."""
        block, salt, data = self._newest + 1, secrets.randbits(32), bytes_of(hashes).data
        with self._writing():
            for page, at in enumerate(range(0, len(data), _PAGE_BYTES), block << _PAGE_BITS):
                self._put("pages", page, data[at : at + _PAGE_BYTES], salt)
            self._put("blocks", block, salt.to_bytes(4) + index)
            self._put_tally(block, sum(self._salts.values()) + salt)
        self._newest, self._salts[block] = block, salt
        return block

    def remove(self, blocks: Collection[int]) -> None:
        if not blocks:
            return
        left = {block: salt for block, salt in self._salts.items() if block not in blocks}
        with self._writing() as database:
            for block in blocks:
                pages = block << _PAGE_BITS, (block + 1) << _PAGE_BITS
                database.execute("delete from pages where id >= ? and id < ?", pages)
                database.execute("delete from blocks where id = ?", (block,))
            self._put_tally(self._newest, sum(left.values()))
        self._salts = left

    def read(self, blocks: Ints, starts: Ints, sizes: Ints) -> Words:
        """sizes[i] hashes from starts[i] of blocks[i], for each i in turn. No size may be 0."""
        with self._reader:
            return self._read(blocks, starts, sizes)

    def _read(self, blocks: Ints, starts: Ints, sizes: Ints) -> Words:
        if self._damage:
            raise self._damage
        firsts = (blocks << _PAGE_BITS) + starts // PAGE_HASHES
        lasts = (blocks << _PAGE_BITS) + (starts + sizes - 1) // PAGE_HASHES
        # With both sorted apart, a run of pages ends where the next one leaves a gap.
        run_firsts, run_lasts = np.sort(firsts), np.sort(lasts)
        begins = np.append(True, run_firsts[1:] > run_lasts[:-1] + 1)
        run_firsts, run_lasts = run_firsts[begins], run_lasts[np.roll(begins, -1)]
        run_starts = np.append(0, np.cumsum(run_lasts - run_firsts + 1))
        pages = np.empty(int(run_starts[-1]) * _PAGE_BYTES, np.uint8)
        view, found = pages.data, 0
        for first, last in zip(run_firsts.tolist(), run_lasts.tolist(), strict=True):
            at = found - first
            for page, data in self._rows("pages", first, last, self._salts[first >> _PAGE_BITS]):
                view[(at + page) * _PAGE_BYTES : (at + page) * _PAGE_BYTES + len(data)] = data
                found += 1
            if found - at != last + 1:
                raise self._damaged("a page is missing")
        runs = np.searchsorted(run_firsts, firsts, "right") - 1
        places = (run_starts[runs] + firsts - run_firsts[runs]) * PAGE_HASHES + starts % PAGE_HASHES
        return gathered(pages.view(np.uint64), places, sizes)

    def close(self) -> None:
        if self._connection:
            with suppress(sqlite3.Error):
                self._connection.close()
        self._connection = None

    def discard(self) -> None:
        """Delete the file. It can then be used as a new one."""
        self.close()
        self._salts, self._newest, self._damage = {}, 0, None
        if self.path:
            for suffix in ("", "-journal"):
                with suppress(OSError):
                    Path(f"{self.path}{suffix}").unlink()

"""Numba's cache of compiled kernels, made to survive damage and to say when it misses."""

import hashlib
import logging
import pickle
import re
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from numba.core.runtime import rtsys

# The command line shows this logger. A program that uses the Python API hears nothing by default.
log = logging.getLogger("bottomk.kernels")
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from bottomk_kernels\.(\S+) import (.*)", re.MULTILINE)


@cache
def _source_stamp(path: Path) -> bytes:
    """Covers a file and all that it imports. Numba alone would miss a change in a callee's file."""
    text = path.read_text("utf-8")
    digest = hashlib.sha256(f"{numba.config.BOUNDSCHECK}{text}".encode())
    for origin, names in _IMPORT.findall(text):
        place = _PACKAGE.joinpath(*origin.split("."))
        for module in [place / name for name in names.split(", ")] if place.is_dir() else [place]:
            digest.update(_source_stamp(module.with_suffix(".py")))
    return digest.digest()


@cache
def _announce_compiling(is_cached: bool) -> None:
    later = "later starts reuse them" if is_cached else "set NUMBA_CACHE_DIR to keep them"
    log.info(
        "compiling kernels for this CPU, which takes up to half a minute; %s",
        later,
        extra={"event": "compiling"},
    )


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """An entry that is damaged counts as missing, so the kernel is compiled and saved again."""

    def _load_index(self) -> Any:
        # Unpickling damaged bytes can raise nearly anything.
        with suppress(Exception):
            return dict(super()._load_index())
        return {}

    def save(self, key: Any, data: Any) -> None:
        # Damaged machine code would load without an error, hence the checksum. The key is kept
        # too, since two processes that compile at once can give two signatures one file name.
        dumped = self._dump((key, data))
        with suppress(OSError):
            super().save(key, (zlib.crc32(dumped), dumped))

    def load(self, key: Any) -> Any:
        with suppress(Exception):
            checksum, dumped = super().load(key)
            if checksum == zlib.crc32(dumped) and (entry := pickle.loads(dumped))[0] == key:
                return entry[1]
        _announce_compiling(is_cached=True)
        return None


class _NoCache(NullCache):  # type: ignore[misc]
    def load_overload(self, *_: object) -> None:
        _announce_compiling(is_cached=False)


class _KernelCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = _source_stamp(Path(function.__code__.co_filename))
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import all that compiling needs, which takes longer than the rest of a
        # start. Machine code needs only the runtime, and a compile does those imports itself.
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def cache_for(function: Any) -> Any:
    try:
        return _KernelCache(function)
    except RuntimeError:
        # No directory can be written to, so this install compiles at every start.
        return _NoCache()


def is_yet_to_be_cached(kernel: Any) -> bool:
    """False too if there is nowhere to cache it."""
    return isinstance(kernel._cache, _KernelCache) and not kernel._cache._cache_file._load_index()

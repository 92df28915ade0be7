"""A cache of compiled kernels that survives damage, works read-only, and says when it misses.

Numba has no public interface for this. Whatever fails here is a miss, so a version that has changed
costs a compile at each start, and no more.
"""

import hashlib
import logging
import os
import pickle
import re
import secrets
import sys
import tempfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numba

from bottomk_kernels.core.target import IS_TRIED_NUMBA

# The command line shows this logger. A program that uses the Python API hears nothing by default.
log = logging.getLogger("bottomk.kernels")
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^ *from bottomk_kernels\.(\S+) import (\([^)]*\)|.*)", re.MULTILINE)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _source_stamp(path: Path) -> str:
    """Covers a file and all that it imports. Numba alone would miss a change in a callee's file."""
    text, imported = path.read_text("utf-8"), list[Path]()
    for origin, names in _IMPORT.findall(text):
        place = _PACKAGE.joinpath(*origin.split("."))
        modules = [place / each.split()[0] for each in names.strip("(),\n ").split(",")]
        imported += modules if place.is_dir() else [place]
    return _digest(text, *(_source_stamp(each.with_suffix(".py")) for each in imported))


class _Folders(NamedTuple):
    read: list[Path]
    written: Path | None


@cache
def _folders() -> _Folders:
    """Numba's three places, in its order. Those before the first that can be written are read."""
    own = f"bottomk-{_digest(str(_PACKAGE))}"
    chosen = [Path(numba.config.CACHE_DIR, own)] if numba.config.CACHE_DIR else []
    users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folders = [*chosen, _PACKAGE / "__pycache__"]
    # Without a home, "~" would be a folder in the working directory.
    folders += [Path(users, "numba", own)] * os.path.isabs(users)
    for count, folder in enumerate(folders, 1):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return _Folders(folders[:count], folder)
    return _Folders(folders, None)


@cache
def _announce_compiling() -> None:
    later = "later starts reuse them" if _folders().written else "set NUMBA_CACHE_DIR to keep them"
    log.info(
        "compiling kernels for this CPU, which takes up to half a minute; %s",
        later,
        extra={"event": "compiling"},
    )


@cache
def _announce_no_cache() -> None:
    log.warning(
        "kernels cannot be cached with numba %s, so each start compiles them; use an earlier one",
        numba.__version__,
    )


def name_of(function: Any) -> str:
    """The names of a kernel's files begin with this, and a dash."""
    return f"{function.__module__.removeprefix('bottomk_kernels.')}.{function.__qualname__}"


def _stem(function: Any) -> str:
    return f"{name_of(function)}-{_source_stamp(Path(function.__code__.co_filename))}"


class _KernelCache:
    """Stands in for a dispatcher's own cache. Each file holds one variant of one kernel."""

    cache_path = None

    def __init__(self, function: Any) -> None:
        self._function = function
        # Taken now, since the source may be edited before the kernel is first called.
        self._stem = _stem(function)

    def _file_name(self, signature: Any, context: Any) -> str:
        versions = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
        machine = context.codegen().magic_tuple(), numba.config.BOUNDSCHECK
        return f"{self._stem}-{_digest(versions, machine, [*map(str, signature)])}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in _folders().read:
            with suppress(Exception):
                content = (folder / self._file_name(signature, context)).read_bytes()
                # Damaged machine code would load without an error.
                if zlib.crc32(content[4:]) == int.from_bytes(content[:4]):
                    return _rebuilt(pickle.loads(content[4:]), context)
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if (folder := _folders().written) is None:
            return
        try:
            name, content = self._file_name(signature, compiled.target_context), _dumped(compiled)
        except Exception:
            _announce_no_cache()
            return
        partial = folder / f"{secrets.token_hex(8)}.tmp"
        with suppress(OSError):
            try:
                partial.write_bytes(zlib.crc32(content).to_bytes(4) + content)
                partial.replace(folder / name)
            finally:
                partial.unlink(missing_ok=True)
            for path in folder.glob(f"{name_of(self._function)}-*.nbc"):
                if not path.name.startswith(self._stem):
                    path.unlink()

    def flush(self) -> None:
        """A file is outdated only by a change in its source, which gives it another name."""


def _dumped(compiled: Any) -> bytes:
    from numba.core.serialize import dumps

    if compiled.library.has_dynamic_globals:
        raise ValueError("the code holds addresses in this process")
    return bytes(dumps(compiled._reduce()))


def _rebuilt(parts: Any, context: Any) -> Any:
    from numba.core.compiler import CompileResult

    if IS_TRIED_NUMBA:
        from numba.core.runtime import rtsys

        # A refresh imports all that compiling needs, which takes longer than the rest of a start.
        rtsys.initialize(context)
    else:
        context.refresh()
    return CompileResult._rebuild(context, *parts)


def with_cache(dispatcher: Any) -> Any:
    own = getattr(dispatcher, "_cache", None)
    if hasattr(own, "load_overload") and hasattr(own, "save_overload"):
        dispatcher._cache = _KernelCache(dispatcher.py_func)
    else:
        _announce_no_cache()
    return dispatcher


def is_yet_to_be_cached(kernel: Any) -> bool:
    """False too if there is nowhere to cache it."""
    read, written = _folders()
    found = (path for folder in read for path in folder.glob(f"{_stem(kernel.py_func)}-*.nbc"))
    return bool(written) and not any(found)

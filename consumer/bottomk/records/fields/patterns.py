"""Regular expressions on a column of texts. RE2 runs them, in linear time.

Its Python binding takes several times as long for a call as a short match does. So where the
binding exports RE2's own functions, a kernel calls those.
"""

import ctypes
import platform
import threading
import weakref
from ctypes import c_char_p, c_int, c_size_t, c_uint64, c_void_p
from functools import cache, lru_cache
from typing import Any

import numpy as np

from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Flags
from bottomk_kernels.parsing import searching

# A C++ symbol spells out its parameters, so one that is found takes just what we pass. This is
# libstdc++'s std::string_view, which these machines pass as a length and an address.
_VIEW, _MACHINES = "St17basic_string_viewIcSt11char_traitsIcEE", ("x86_64", "aarch64")
# RE2::Quiet: the default options, without logging.
_QUIET = 3
# Far more than an RE2 or its options take, which is about 150 bytes.
_OBJECT_WORDS = 512


class _Library:
    """The few functions of RE2's public C++ API that a search needs."""

    def __init__(self) -> None:
        from re2 import _re2

        shared = ctypes.CDLL(_re2.__file__)

        def procedure(symbol: str, *parameters: Any) -> Any:
            return ctypes.CFUNCTYPE(None, c_void_p, *parameters)((f"_ZN3re23RE2{symbol}", shared))

        self.make_options = procedure("7OptionsC1ENS0_13CannedOptionsE", c_int)
        self.construct = procedure(f"C1E{_VIEW}RKNS0_7OptionsE", c_size_t, c_char_p, c_void_p)
        self.destroy = procedure("D1Ev")
        match = shared[f"_ZNK3re23RE25MatchE{_VIEW}mmNS0_6AnchorEPS4_i"]
        self.match_address = ctypes.cast(match, c_void_p).value or 0


class _Compiled:
    """An RE2 object, in memory of ours."""

    def __init__(self, library: _Library, pattern: bytes) -> None:
        options, memory = (c_uint64 * _OBJECT_WORDS)(), (c_uint64 * _OBJECT_WORDS)()
        library.make_options(options, _QUIET)
        library.construct(memory, len(pattern), pattern, options)
        self.address = ctypes.addressof(memory)
        # At exit, another thread may still be searching.
        weakref.finalize(self, library.destroy, memory).atexit = False


@lru_cache(maxsize=256)
def regex(pattern: bytes) -> Any:
    """The binding's object. Raises ValueError with RE2's explanation."""
    import re2

    options = re2.Options()
    options.log_errors = False
    try:
        return re2.compile(pattern, options)
    except re2.error as error:
        (cause,) = error.args
        text = cause.decode(errors="replace") if isinstance(cause, bytes) else cause
        raise ValueError(text[:100]) from None


def matches(texts: Texts, pattern: bytes) -> Flags:
    """Whether a part of each text matches. An empty text is no value, so it does not."""
    return _search(texts, pattern, with_group=False)[0]


def first_groups(texts: Texts, pattern: bytes) -> Texts:
    """The first group of each text's first match, or an empty text."""
    return _search(texts, pattern, with_group=True)[1]


def _search(texts: Texts, pattern: bytes, with_group: bool) -> tuple[Flags, Texts]:
    hits = np.zeros(texts.size, np.bool_)
    if library := _library():
        compiled = _compiled(library, pattern, threading.get_ident())
        found = Texts(texts.data, texts.starts.copy(), texts.ends.copy())
        views = np.empty(4 * with_group, np.int64)
        searching.search(library.match_address, compiled.address, *found, views, hits)
        return hits, found
    search, spans = regex(pattern).search, np.zeros((texts.size, 2), np.int64)
    for row, text in enumerate(texts.tolist()):
        if text and (match := search(text)):
            hits[row], spans[row] = True, match.span(int(with_group))
    # A group that took no part in the match has the span (-1, -1).
    starts, ends = np.maximum(spans.T, 0)
    return hits, Texts(texts.data, texts.starts + starts, texts.starts + ends)


@cache
def _library() -> _Library | None:
    if platform.machine() not in _MACHINES or ctypes.sizeof(c_void_p) != 8:
        return None
    try:
        return _Library()
    except (AttributeError, ImportError, OSError):
        return None


@lru_cache(maxsize=256)
def _compiled(library: _Library, pattern: bytes, _thread: int) -> _Compiled:
    """Each thread gets its own, since every match takes a lock in it."""
    return _Compiled(library, pattern)

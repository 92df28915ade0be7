"""The patterns of `like`, `matches` and `extract`. All run in time linear in the text."""

import re
from functools import lru_cache
from typing import Any

import numpy as np

from bottomk_kernels.core.jit import Ints
from bottomk_kernels.parsing.comparing import ANY_CHARACTER, ANY_TEXT

MAX_PATTERN_BYTES = 4096
_WILDCARDS = {b"%": ANY_TEXT, b"_": ANY_CHARACTER}


@lru_cache(maxsize=256)
def like_steps(pattern: bytes) -> Ints:
    """The pattern as the kernel reads it. A backslash makes %, _ or another backslash plain."""
    pieces = re.findall(rb"\\[%_\\]|.", pattern, re.DOTALL)
    return np.array([_WILDCARDS.get(piece, piece[-1]) for piece in pieces], np.int64)


@lru_cache(maxsize=256)
def regex(pattern: bytes) -> Any:
    """Raises ValueError with RE2's explanation."""
    import re2

    options = re2.Options()
    options.log_errors = False
    try:
        return re2.compile(pattern, options)
    except re2.error as error:
        (cause,) = error.args
        text = cause.decode(errors="replace") if isinstance(cause, bytes) else cause
        raise ValueError(text[:100]) from None

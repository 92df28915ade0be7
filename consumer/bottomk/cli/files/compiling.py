"""On a first run, a second core compiles the sketch's kernels while the first compiles a reader."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from bottomk.threads import usable_cores
from bottomk_kernels.core.cache import is_yet_to_be_cached
from bottomk_kernels.sketching import ingest

_PROGRAM = """
import bottomk, numpy
sketch = bottomk.Sketch()
sketch.update(numpy.arange(64))
sketch.estimate()
"""


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Nothing waits for the child. What it has not cached in time is compiled here as usual."""
    with ExitStack() as exits:
        if usable_cores() > 1 and is_yet_to_be_cached(ingest.add_keys):
            # -P keeps modules in the working directory from being imported.
            command, nothing = [sys.executable, "-P", "-c", _PROGRAM], subprocess.DEVNULL
            with suppress(OSError):
                child = subprocess.Popen(command, stdin=nothing, stdout=nothing, stderr=nothing)
                exits.enter_context(child)
                exits.callback(child.kill)
        yield

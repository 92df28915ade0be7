"""The progress bar of a command that reads files."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

# Less than this is read before a bar could be seen.
_LEAST_BYTES = 100_000

# Takes the name of a file, and how many more of its bytes have been read.
Advance = Callable[[str, int], None]


@contextmanager
def progress_bar(paths: Sequence[str]) -> Iterator[Advance]:
    """Shows a bar if stderr is a terminal, unless the files are small."""
    sized = all(path != "-" and os.path.isfile(path) for path in paths)
    total_bytes = sum(map(os.path.getsize, paths)) if sized else None
    is_small = total_bytes is not None and total_bytes < _LEAST_BYTES
    # A bar would draw over input that is being typed.
    if is_small or not sys.stderr.isatty() or ("-" in paths and sys.stdin.isatty()):
        yield lambda _name, _read_bytes: None
        return
    from rich import progress

    from bottomk.cli.display.terminal import terminal

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn(),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
        console=terminal(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("", total=total_bytes)
        yield lambda name, read_bytes: bar.update(
            task, advance=read_bytes, description=os.path.basename(name)[:30]
        )

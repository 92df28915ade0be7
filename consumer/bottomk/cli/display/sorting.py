"""Sorts records, in bounded memory however many there are."""

import heapq
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import islice
from typing import TypeVar

import orjson

from bottomk.errors import BottomkError

Record = TypeVar("Record")
_RUN_RECORDS = 50_000


def sorted_lines(records: Iterable[Record], place: Callable[[Record], str]) -> Iterator[bytes]:
    """Yields each record as a line of JSON. Sorted runs wait in temporary files."""
    # In hex, the place keeps its order and holds no line feed or space.
    lines = (
        b"%s %s\n" % (place(record).encode().hex().encode(), orjson.dumps(record))
        for record in records
    )
    with ExitStack() as stack:
        files = []
        while len(run := sorted(islice(lines, _RUN_RECORDS))) == _RUN_RECORDS:
            try:
                files.append(stack.enter_context(tempfile.TemporaryFile()))
                files[-1].writelines(run)
                files[-1].seek(0)
            except OSError as error:
                raise BottomkError(
                    f"cannot sort the results: {error.strerror}; set TMPDIR to a place with room"
                ) from None
        for line in heapq.merge(*files, run):
            yield line.partition(b" ")[2]

"""The order in which results are given. Sorting takes bounded memory however many there are."""

import heapq
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import groupby, islice
from typing import NamedTuple

import orjson

from bottomk.counting.results.rows import Record, group_place, name_of, shown
from bottomk.errors import BottomkError

_RUN_RECORDS = 50_000


class Order(NamedTuple):
    """By name, window and group, unless the largest are to come first."""

    largest_first: bool = False
    # The most records to give of each counter or overlap.
    top: int | None = None
    # The open window that ends soonest comes before the closed ones.
    open_first: bool = False

    def place(self, record: Record) -> str:
        rank = ""
        if self.largest_first:
            figures = shown(record)
            size = figures.get("intersection", figures)["estimate"]
            rank = f"{2**65 - int(size * 2**60 if record['type'] == 'share' else size)}"
        elif self.open_first:
            rank = "1" if record["final"] or "filling" in record else "0"
        window = (record["window"] or {}).values()
        group = group_place(record["group"].values())
        number = f"{record.get('number') or record.get('at_least') or '':>6}"
        return "\0".join([*name_of(record), rank, *window, *group, number])


def ordered_lines(records: Iterable[Record], order: Order) -> Iterator[bytes]:
    """Yields each record as a line of JSON."""
    lines = _sorted_lines(records, order.place)
    return _first_of_each(lines, order.top) if order.top else lines


def _first_of_each(lines: Iterator[bytes], count: int) -> Iterator[bytes]:
    for _, section in groupby(lines, lambda line: name_of(orjson.loads(line))):
        yield from islice(section, count)


def _sorted_lines(records: Iterable[Record], place: Callable[[Record], str]) -> Iterator[bytes]:
    """Sorted runs wait in temporary files."""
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

"""Where Schema Registry's serialisers say which schema a record was written with.

    in front of the record    0x00, the id in 4 big-endian bytes
    or in a header            0x01, the GUID in 16 bytes

Protobuf's message indexes follow the id or the GUID, and count here as the start of the body.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple
from uuid import UUID

import numpy as np

from bottomk.records.formats.steps.parts import Part
from bottomk.records.formats.steps.scanner import Scanner
from bottomk.records.payloads import Payloads
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import READ_AHEAD, Flags, Ints, frozen
from bottomk_kernels.parsing import frames as kernels
from bottomk_kernels.parsing.frames import ID_BYTES, NO_BYTES, NO_GROUP

# The bytes that name a schema, with their first byte, and the bytes that follow.
Frame = tuple[bytes, bytes]

SCHEMA_HEADERS = {"value": "__value_schema_id", "key": "__key_schema_id"}
_GUID_BYTES = 17
# Each row is compared with every group in the worst case.
_MAX_GROUPS = 128


class Group(NamedTuple):
    """The rows of one topic that have the same frame."""

    number: int
    topic: int
    name: bytes
    indexes: bytes


class Frames(NamedTuple):
    """A batch by frame. `groups` leaves out those whose header names no schema."""

    groups: list[Group]
    numbers: Ints
    bodies: Texts

    @property
    def is_ungrouped(self) -> Flags:
        return self.numbers == NO_GROUP if self.groups else self.numbers < 0

    def scanned(self, scanner_for: Callable[[Group], Scanner | None]) -> list[Part]:
        """Scans each group that has a scanner. The empty rows go with the first of them."""
        parts: list[Part] = []
        for group in self.groups:
            if scanner := scanner_for(group):
                is_null = (self.numbers == NO_BYTES) & (not parts)
                rows = np.flatnonzero((self.numbers == group.number) | is_null)
                if rows.size == self.numbers.size:
                    return [Part(rows, scanner.scan(self.bodies, is_null))]
                parts.append(Part(rows, scanner.scan(self.bodies.take(rows), is_null[rows])))
        return parts


def group_frames(
    payloads: Payloads,
    headers: Payloads | None = None,
    topics: Ints | None = None,
    has_indexes: bool = False,
) -> Frames:
    """`headers` has each row's schema header. What is in no group is left to `split_frames`."""
    data, starts, ends = payloads.texts
    zeros = np.zeros(len(payloads), np.int64)
    named = Texts(data, zeros, zeros) if headers is None else headers.texts
    topics = zeros if topics is None else topics
    for texts in payloads.texts, named:
        if texts.size != topics.size or texts.ends.max(initial=0) + READ_AHEAD > texts.data.size:
            raise ValueError("the records' buffer lacks its padding")
    numbers, body_starts = np.empty((2, len(payloads)), np.int64)
    examples = np.empty(_MAX_GROUPS, np.int64)
    count = kernels.group_frames(
        *(frozen(data), starts, ends, frozen(named.data), named.starts, named.ends, topics),
        *(has_indexes, numbers, body_starts, examples),
    )
    groups = []
    for number, row in enumerate(examples[:count].tolist()):
        header = b"" if headers is None else headers[row]
        in_front = data[starts[row] : body_starts[row]].tobytes()
        for name, indexes in split_frames([in_front], [header], "value")[0].values():
            groups.append(Group(number, int(topics[row]), name, indexes))
    return Frames(groups, numbers, Texts(data, body_starts, ends))


def split_frames(
    payloads: Sequence[bytes], headers: Sequence[bytes], part: str
) -> tuple[dict[int, Frame], dict[int, str]]:
    """Returns the frames by row, and the cause for each row without one, unless it is empty."""
    frames, rejected = {}, {}
    header = SCHEMA_HEADERS[part]
    for row, (payload, named) in enumerate(zip(payloads, headers, strict=True)):
        if named:
            size = _GUID_BYTES if named[0] == 1 else ID_BYTES
            if named[0] <= 1 and len(named) >= size:
                frames[row] = named[:size], named[size:] + payload
            else:
                rejected[row] = f"its {header} header names no schema"
        elif len(payload) >= ID_BYTES and payload[0] == 0:
            frames[row] = payload[:ID_BYTES], payload[ID_BYTES:]
        elif payload:
            hint = "; for plain JSON use --format json" if payload[0] in b"{[" else ""
            rejected[row] = f"not framed by a Schema Registry serialiser{hint}"
    return frames, rejected


def schema_id(name: bytes) -> int | UUID:
    return UUID(bytes=name[1:]) if name[0] else int.from_bytes(name[1:], signed=True)

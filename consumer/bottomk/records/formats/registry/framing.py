"""A frame is what a serialiser adds to a record to name its schema.

                 in front of the record                        in a header
    Confluent    00, an id of 4 bytes                          the same, or 01 and a GUID
    Apicurio     00, an id of 4 or 8 bytes                     globalId or contentId, of 8 bytes
    AWS Glue     03, 00 (or 05 if the rest is zlib), a UUID
    Avro         c3 01, a fingerprint of 8 bytes

For Protobuf, the message's type follows: as Confluent's indexes, Apicurio's name or Glue's number.
"""

import re
import zlib
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import NamedTuple
from uuid import UUID

import numpy as np

from bottomk.records.batch import MAX_RECORD_BYTES
from bottomk.records.payloads import Messages, Payloads
from bottomk_kernels.core.jit import Flags

SCHEMA_HEADERS = {"value": "__value_schema_id", "key": "__key_schema_id"}
ID, WIDE_ID, GUID, GLOBAL_ID, CONTENT_ID = "id", "wide id", "guid", "globalId", "contentId"
GLUE, ZLIB_GLUE, FINGERPRINT = "glue", "zlib glue", "fingerprint"

# No registry has handed out 16 million ids, so these patterns are rare in a bare record.
_LIKELY_ID = re.compile(rb"\0\0(?!\0\0\0)...", re.DOTALL)
_LIKELY_WIDE_ID = re.compile(rb"\0{6}(?!\0\0\0)...", re.DOTALL)
# Apicurio's name for a type is a message of one string, behind its length.
_TYPE_NAME = re.compile(rb"(.)\x0a(.)([A-Za-z_]\w*)", re.DOTALL)
_GLUE_BYTES, _MAX_INDEXES = 18, 100
# Each group costs a pass over the batch.
_MAX_GROUPS = 128


class Frame(NamedTuple):
    kind: str
    id: int | UUID = 0
    # How many bytes stand in front of the record.
    size: int = 0
    message: tuple[int, ...] | str | int | None = None
    topic: str = ""

    def body(self, value: bytes) -> bytes:
        if self.kind != ZLIB_GLUE:
            return value[self.size :]
        stream = zlib.decompressobj()
        with suppress(zlib.error):
            unpacked = stream.decompress(value[_GLUE_BYTES:], MAX_RECORD_BYTES)
        if not stream.eof:
            raise ValueError(f"its zlib data is damaged, or over {MAX_RECORD_BYTES:,} bytes")
        return unpacked[self.size - _GLUE_BYTES :]


BARE = Frame("bare")


class Framing(NamedTuple):
    """The frames that a topic's values or keys may have."""

    part: str
    is_protobuf: bool = False
    has_wide_ids: bool = True
    has_apicurio_headers: bool = False
    # Under --schema, a record needs no frame, and neither its headers nor its topic matter.
    may_be_bare: bool = False

    @property
    def headers(self) -> dict[str, str]:
        names = {} if self.may_be_bare else {GUID: SCHEMA_HEADERS[self.part]}
        if self.has_apicurio_headers:
            names |= {kind: f"apicurio.{self.part}.{kind}" for kind in (GLOBAL_ID, CONTENT_ID)}
            names["type"] = "apicurio.protobuf.type" + ".key" * (self.part == "key")
        return names

    def frame_of(self, value: bytes, headers: Mapping[str, bytes]) -> Frame:
        """`headers` goes by the keys of `self.headers`. Raises ValueError with the cause."""
        if named := headers.get(GUID):
            size = 17 if named[0] == 1 else 5
            if named[0] > 1 or len(named) < size:
                raise ValueError(f"its {SCHEMA_HEADERS[self.part]} header names no schema")
            frame = Frame(GUID, UUID(bytes=named[1:17])) if named[0] else Frame(ID, _id(named, 5))
            if named[size:]:
                return self._typed(frame, named[size:])._replace(size=0)
            return self._typed(frame, value)
        for kind in GLOBAL_ID, CONTENT_ID:
            if named := headers.get(kind):
                frame = Frame(kind, int.from_bytes(named[:8], signed=True))
                name = headers.get("type", b"").decode(errors="replace")
                return frame._replace(message=name) if name else self._typed(frame, value)
        is_wide = self.has_wide_ids and _LIKELY_WIDE_ID.match(value)
        if is_wide and (not self.is_protobuf or _type_name(value, 9)):
            return self._typed(Frame(WIDE_ID, _id(value, 9), 9), value)
        is_unambiguous = self.is_protobuf or not self.may_be_bare
        if len(value) >= 5 and not value[0] and (is_unambiguous or _LIKELY_ID.match(value)):
            return self._typed(Frame(ID, _id(value, 5), 5), value)
        if len(value) >= _GLUE_BYTES and value.startswith((b"\3\0", b"\3\5")):
            frame = Frame(ZLIB_GLUE if value[1] else GLUE, UUID(bytes=value[2:18]), _GLUE_BYTES)
            if not self.is_protobuf:
                return frame
            number, size = _varint(frame.body(value), 0)
            return frame._replace(message=number, size=_GLUE_BYTES + size)
        if not self.may_be_bare:
            hint = "; for plain JSON use --format json" if value[:1] in b"{[" else ""
            raise ValueError(f"not framed by a Schema Registry serialiser{hint}")
        if value.startswith(b"\xc3\x01") and not self.is_protobuf:
            return Frame(FINGERPRINT, int.from_bytes(value[2:10]), 10)
        return BARE

    def _typed(self, frame: Frame, value: bytes) -> Frame:
        if not self.is_protobuf:
            return frame
        if self.has_wide_ids and (name := _type_name(value, frame.size)):
            return frame._replace(message=name, size=frame.size + 3 + len(name))
        # A count and that many indexes, all in zigzag. A count of 0 stands for the first message.
        count, at = _varint(value, frame.size)
        indexes = []
        for _ in range(min(count // 2, _MAX_INDEXES)):
            index, at = _varint(value, at)
            indexes.append(index)
        if len(indexes) != count / 2 or any(index & 1 for index in indexes):
            raise ValueError("its message indexes are damaged")
        return frame._replace(message=tuple(index // 2 for index in indexes) or (0,), size=at)


class Frames:
    """The frames of a batch. One record's is parsed, and then found in all that begin alike."""

    def __init__(self, framing: Framing, payloads: Payloads, messages: Messages) -> None:
        self._framing, self._payloads = framing, payloads
        headers = {kind: messages.header(name) for kind, name in framing.headers.items()}
        self._headers = {kind: each for kind, each in headers.items() if each.lengths.any()}
        self._topics = None if framing.may_be_bare else messages.topics()
        self._has_header = np.zeros(len(payloads), np.bool_)
        for header in self._headers.values():
            self._has_header |= header.lengths > 0
        # With its schema in a header, a record of no bytes is still a record.
        self.is_null = (payloads.lengths == 0) & ~self._has_header

    def at(self, row: int) -> Frame:
        headers = {kind: header[row] for kind, header in self._headers.items()}
        frame = self._framing.frame_of(self._payloads[row], headers)
        if self._topics is None:
            return frame
        return frame._replace(topic=self._topics.names[self._topics.numbers[row]])

    def groups(self, among: Flags | bool = True) -> dict[Frame, Flags]:
        """The usual frames, each with its rows. Any other row is left to `at`."""
        data, starts, ends = self._payloads.texts
        every_word = np.ndarray(data.size - 7, "<u8", data, strides=(1,))
        words = cache(lambda at: every_word[np.minimum(starts + at, ends) if at else starts])
        is_left, groups = among & ~self.is_null, dict[Frame, Flags]()
        for _ in range(_MAX_GROUPS):
            if not is_left.any():
                break
            row, frame = int(is_left.argmax()), BARE
            with suppress(ValueError):
                frame = self.at(row)
            # Behind zlib, records that begin alike need not be of one type.
            if frame.kind in (BARE.kind, ZLIB_GLUE):
                two = words(0) & np.uint64(0xFFFF)
                may_group = (two % 256 == 0) | (two == 0x01C3) | (two == 0x0003)
                is_left &= may_group | self._has_header
                is_left[row] = False
                continue
            is_alike = is_left & (self._payloads.lengths >= frame.size)
            for offset in range(0, frame.size, 8):
                mask = (1 << 8 * min(8, frame.size - offset)) - 1
                is_alike &= (words(offset) ^ words(offset)[row]) & np.uint64(mask) == 0
            for header in self._headers.values():
                is_alike &= header.texts.equal_to(header[row])
            if self._topics and len(self._topics.names) > 1:
                is_alike &= self._topics.numbers == self._topics.numbers[row]
            groups[frame] = is_alike | groups[frame] if frame in groups else is_alike
            is_left ^= is_alike
        return groups


def _varint(value: bytes, start: int) -> tuple[int, int]:
    """One of the numbers that name a message's type, and where it ends."""
    number = 0
    for offset, byte in enumerate(value[start : start + 5]):
        number |= (byte & 0x7F) << 7 * offset
        if byte < 0x80:
            return number, start + offset + 1
    raise ValueError("its message indexes are damaged")


def _id(value: bytes, end: int) -> int:
    return int.from_bytes(value[1:end], signed=True)


def _type_name(value: bytes, start: int) -> str:
    match = _TYPE_NAME.match(value, start)
    if match and ord(match[1]) - 2 == ord(match[2]) <= len(match[3]):
        return match[3][: ord(match[2])].decode()
    return ""

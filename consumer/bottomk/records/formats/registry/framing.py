"""Where Schema Registry's serialisers say which schema a record was written with.

    in front of the record    0x00, the id in 4 big-endian bytes
    or in a header            0x01, the GUID in 16 bytes

Protobuf's message indexes follow the id or the GUID, and count here as the start of the body.
"""

from collections.abc import Sequence
from uuid import UUID

from bottomk.records.payloads import Headers

# The bytes that name a schema, with their first byte, and the bytes that follow.
Frame = tuple[bytes, bytes]

SCHEMA_HEADERS = {"value": "__value_schema_id", "key": "__key_schema_id"}
_ID_BYTES, _GUID_BYTES = 5, 17


def split_frames(
    payloads: Sequence[bytes], headers: Sequence[Headers], part: str
) -> tuple[dict[int, Frame], dict[int, str]]:
    """Returns the frames by row, and the cause for each row without one, unless it is empty."""
    frames, rejected = {}, {}
    header = SCHEMA_HEADERS[part]
    for row, (payload, own_headers) in enumerate(zip(payloads, headers, strict=True)):
        if own_headers and (named := dict(own_headers).get(header)):
            size = _GUID_BYTES if named[0] == 1 else _ID_BYTES
            if named[0] <= 1 and len(named) >= size:
                frames[row] = named[:size], named[size:] + payload
            else:
                rejected[row] = f"its {header} header names no schema"
        elif len(payload) >= _ID_BYTES and payload[0] == 0:
            frames[row] = payload[:_ID_BYTES], payload[_ID_BYTES:]
        elif payload:
            hint = "; for plain JSON use --format json" if payload[0] in b"{[" else ""
            rejected[row] = f"not framed by a Schema Registry serialiser{hint}"
    return frames, rejected


def schema_id(name: bytes) -> int | UUID:
    return UUID(bytes=name[1:]) if name[0] else int.from_bytes(name[1:], signed=True)

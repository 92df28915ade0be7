"""JSON behind Schema Registry's framing. It describes itself, so the registry is never asked."""

from collections.abc import Sequence

from bottomk.records.batch import Records
from bottomk.records.formats.json_format import pack_json, scan_json
from bottomk.records.formats.registry.framing import split_frames
from bottomk.records.payloads import Headers


def decode_json_schema(
    payloads: Sequence[bytes], headers: Sequence[Headers], part: str, fields: Sequence[str]
) -> Records:
    frames, rejected = split_frames(payloads, headers, part)
    bodies = [b""] * len(payloads)
    for row, (_, body) in frames.items():
        bodies[row] = body
    records = scan_json(pack_json(bodies), fields)
    for row in records.rejected:
        rejected[row] = "framed, but not valid JSON; if it is binary, use --format avro or protobuf"
    records.rejected = rejected
    return records

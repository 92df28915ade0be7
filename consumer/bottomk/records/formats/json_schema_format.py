"""JSON behind Schema Registry's framing. It describes itself, so the registry is never asked."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from bottomk.records.batch import Records
from bottomk.records.formats.json_format import scan_json
from bottomk.records.formats.registry.framing import SCHEMA_HEADERS, group_frames, split_frames
from bottomk.records.paths import FieldPath
from bottomk.records.payloads import Messages, Payloads
from bottomk_kernels.parsing.frames import NO_BYTES


def json_schema_decoder(part: str) -> Callable[[Payloads, Sequence[FieldPath], Messages], Records]:
    # Compiling at the first batch would hold up a member of a consumer group.
    group_frames(Payloads.of([]))
    return partial(_decode, part)


def _decode(
    part: str, payloads: Payloads, fields: Sequence[FieldPath], messages: Messages
) -> Records:
    headers = messages.header(SCHEMA_HEADERS[part])
    groups, numbers, texts = group_frames(payloads, headers)
    usual = [NO_BYTES, *(group.number for group in groups if not group.indexes)]
    bodies, rejected = Payloads(texts), {}
    if (rows := np.flatnonzero(~np.isin(numbers, usual, kind="sort"))).size:
        frames, causes = split_frames(payloads.take(rows), headers.take(rows), part)
        rejected = {int(rows[at]): cause for at, cause in causes.items()}
        bodies = bodies.emptied(rows)
        if frames:
            listed = list(bodies)
            for at, (_, body) in frames.items():
                listed[rows[at]] = body
            bodies = Payloads.of(listed)
    records = scan_json(bodies.texts, fields)
    for row in records.rejected:
        rejected[row] = "framed, but not valid JSON; if it is binary, use --format avro or protobuf"
    records.rejected = rejected
    return records

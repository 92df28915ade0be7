"""JSON behind a registry's frame. It describes itself, so the registry is never asked."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bottomk.records.batch import Records
from bottomk.records.formats.json_format import scan_json
from bottomk.records.formats.registry.framing import Frames, Framing
from bottomk.records.paths import FieldPath
from bottomk.records.payloads import Messages, Payloads


def decode_json_schema(
    part: str, payloads: Payloads, fields: Sequence[FieldPath], messages: Messages
) -> Records:
    frames, rejected = Frames(Framing(part), payloads, messages), {}
    starts, is_left = payloads.texts.starts, ~frames.is_null
    for frame, is_member in frames.groups().items():
        starts, is_left = starts + frame.size * is_member, is_left ^ is_member
    bodies = payloads.texts._replace(starts=starts)
    if (rows := np.flatnonzero(is_left)).size:
        listed = bodies.tolist()
        for row in rows.tolist():
            try:
                listed[row] = frames.at(row).body(listed[row])
            except ValueError as problem:
                listed[row], rejected[row] = b"", str(problem)
        bodies = Payloads.of(listed).texts
    records = scan_json(bodies, fields)
    not_json = "framed, but not valid JSON; if it is binary, use --format avro or protobuf"
    # A frame stands for one document, so several are no more valid than a broken one.
    return replace(
        records, rejected=dict.fromkeys(records.rejected, not_json) | rejected, several={}
    )

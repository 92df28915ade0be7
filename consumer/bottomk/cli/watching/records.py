"""The fields of output records that `watch` reads."""

import msgspec


class Measure(msgspec.Struct):
    estimate: int | float
    lower: int | float
    upper: int | float
    exact: bool


class Window(msgspec.Struct, frozen=True, order=True):
    start: str
    end: str


class _Result(msgspec.Struct, kw_only=True, tag_field="type"):
    group: dict[str, str | None]
    window: Window | None
    confidence: float
    final: bool
    emitted_at: str
    since: str | None = None
    incomplete: bool = False


class Distinct(_Result, tag="distinct"):
    counter: str
    estimate: int
    lower: int
    upper: int
    exact: bool
    revised: Measure | None = None


class _RevisedOverlap(msgspec.Struct):
    intersection: Measure
    share_of_a: Measure
    share_of_b: Measure
    jaccard: Measure


class Overlap(_Result, tag="overlap"):
    overlap: str
    intersection: Measure
    share_of_a: Measure
    share_of_b: Measure
    jaccard: Measure
    revised: _RevisedOverlap | None = None


class Hold(msgspec.Struct):
    topic: str
    partition: int


class Status(msgspec.Struct, tag_field="type", tag="status"):
    app_id: str
    lag: int
    watermark: str | None
    read: int
    skipped: int
    rejected: int
    late: int
    emitted_at: str
    dropped: int = 0
    held_by: Hold | None = None
    incomplete: bool = False


class Key(msgspec.Struct):
    type: str
    counter: str = ""
    overlap: str = ""
    app_id: str = ""
    group: dict[str, str | None] = {}
    window: Window | None = None


decode_value = msgspec.json.Decoder(Distinct | Overlap | Status).decode
decode_key = msgspec.json.Decoder(Key).decode

"""An input partition's progress as the metadata of its offset commit.

Versions 1 and 2 are the progress as JSON. Brokers take 4,096 bytes, so a progress that would not
fit is written as version 3: `{"v": 3, "instance": ..., "packed": ...}`. `packed` is a `_Packed`
as JSON, deflated and in base 85. Clocks differ little, so each is given relative to the one before.
"""

import zlib
from base64 import b85decode, b85encode
from itertools import zip_longest
from random import Random

import msgspec
from msgspec.structs import astuple, replace

from bottomk.counting.cells.totals import Totals
from bottomk.counting.plan.counters import Plan
from bottomk.counting.state.history import TRAILING_BLOCKS
from bottomk.counting.state.progress import PROGRESS_VERSION, Progress, Watermark
from bottomk.errors import ConfigError, DataError

MAX_METADATA_BYTES = 4096
_PACKED_VERSION, _MAX_UNPACKED_BYTES = 3, 4 << 20

_Row = list[int | None]


class _Envelope(msgspec.Struct):
    v: int
    instance: str
    packed: str = ""


class _Packed(msgspec.Struct, array_like=True):
    # Without its clocks.
    progress: Progress
    clocks: list[str]
    # For each clock: its watermark's four fields, `ahead_ms`, and then `history_ms`.
    rows: list[_Row]


def _moved(row: _Row, by: _Row, sign: int) -> _Row:
    pairs = zip_longest(row, by[: len(row)])
    return [None if own is None else own + sign * (other or 0) for own, other in pairs]


def encode_progress(progress: Progress) -> str:
    if len(plain := msgspec.json.encode(progress)) <= MAX_METADATA_BYTES:
        return plain.decode()
    clocks = sorted({*progress.watermarks, *progress.ahead_ms, *progress.history_ms})
    rows: list[_Row] = [
        [*astuple(progress.watermark(name)), progress.ahead_ms.get(name), *history]
        for name in clocks
        for history in [progress.history_ms.get(name, ())]
    ]
    steps = [_moved(row, before, -1) for row, before in zip(rows, [[], *rows], strict=False)]
    rest = replace(progress, watermarks={}, ahead_ms={}, history_ms={})
    packed = b85encode(zlib.compress(msgspec.json.encode(_Packed(rest, clocks, steps)), 9))
    envelope = _Envelope(_PACKED_VERSION, progress.instance, packed.decode())
    return msgspec.json.encode(envelope).decode()


def decode_progress(metadata: str | None) -> Progress | None:
    """None for a commit that something else made."""
    try:
        envelope = msgspec.json.decode(metadata or "", type=_Envelope)
        if envelope.v <= PROGRESS_VERSION:
            return msgspec.json.decode(metadata or "", type=Progress)
        if envelope.v == _PACKED_VERSION:
            return _unpacked(envelope.packed)
    except (msgspec.DecodeError, ValueError, TypeError, zlib.error):
        return None
    raise DataError(f"a commit has format version {envelope.v}, which needs a newer bottomk")


def _unpacked(text: str) -> Progress:
    data = zlib.decompressobj().decompress(b85decode(text), _MAX_UNPACKED_BYTES)
    packed, row = msgspec.json.decode(data, type=_Packed), list[int | None]()
    watermarks, ahead_ms, history_ms = {}, {}, {}
    for name, step in zip(packed.clocks, packed.rows, strict=True):
        time_ms, set_at_ms, idle, floor_ms, ahead, *history = row = _moved(step, row, 1)
        watermarks[name] = Watermark(time_ms, set_at_ms or 0, bool(idle), floor_ms)
        if ahead is not None:
            ahead_ms[name] = ahead
        if history:
            history_ms[name] = tuple(time or 0 for time in history)
    return replace(packed.progress, watermarks=watermarks, ahead_ms=ahead_ms, history_ms=history_ms)


def check_commits_fit(plan: Plan, layout: tuple[int, ...]) -> None:
    """Refuse counters whose progress might not fit, by encoding one that packs badly."""
    random, ten_years_ms = Random(0), 1 << 38

    def times_ms(field: str | None, shift_ms: int) -> list[int]:
        # One field's times differ between clocks only by their zones.
        own = Random(field)
        return [(1 << 40) + own.randrange(ten_years_ms) + shift_ms for _ in range(9)]

    clocks = {c.name: times_ms(c.field, 900_000 * random.randrange(104)) for c in plan.clocks}
    limits = [
        {
            str(id): counter.lifetime.at(clocks[counter.clock.name][at]).first_kept
            for id, counter in enumerate(plan.counters)
            if counter.clock
        }
        for at in (0, 1)
    ]
    large = [random.getrandbits(40) for _ in range(9)]
    progress = Progress(
        v=PROGRESS_VERSION,
        instance=random.randbytes(8).hex(),
        inputs_version=0,
        sequence=large[0],
        offset=large[1],
        layout=layout,
        totals=Totals(*large[3:]),
        lag=large[2],
        watermarks={
            name: Watermark(own[0], 1 << 41, False, own[1]) for name, own in clocks.items()
        },
        first_kept=limits[0],
        first_kept_floor=limits[1],
        history_ms={name: tuple(own[3 : 5 + TRAILING_BLOCKS]) for name, own in clocks.items()},
        ahead_ms={name: own[2] for name, own in clocks.items() if plan.max_jump_ms is not None},
    )
    if len(encode_progress(progress)) > MAX_METADATA_BYTES:
        raise ConfigError(
            f"the progress of {len(limits[0]):,} counters with windows, in {len(clocks):,} "
            f"combinations of time field and zone, over {len(layout):,} topics, may not fit in the "
            f"{MAX_METADATA_BYTES:,} bytes that Kafka keeps with an offset. Split them among "
            "several apps."
        )

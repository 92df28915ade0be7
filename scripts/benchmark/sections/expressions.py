"""What conditions, derived fields and arrays add to the cost of a plain count."""

import time
from functools import partial
from statistics import median
from typing import Any

import numpy as np

from bottomk.counting.plan.options import make_plan
from bottomk.counting.stages.offline import OfflineCount
from bottomk.records.files.reader import FileOptions, read_file

from .. import report
from ..session import Session
from ..traffic import Events

_PLAIN = "plain"
# Nearly every record passes each condition, so that none saves work by filtering.
_WORKLOADS: dict[str, dict[str, str]] = {
    _PLAIN: {},
    "and": {"where": "type == page_view and ms > 100"},
    "or": {"where": "type == buy or ms > 100"},
    "like": {"where": "page like '%kettle%'"},
    "coalesce": {"field": "who=coalesce(login, user)", "key": "who"},
    "an index": {"key": "ids[0]"},
    "an index from the end": {"key": "ids[-1]"},
    "matches": {"where": "page matches 'kettles?$'"},
    "an instant": {"where": "ts > 2020-01-01"},
    "lower": {"field": "who=lower(user)", "key": "who"},
    "concat": {"field": "who=concat(user, '/', region)", "key": "who"},
    "extract, of a million values": {"field": r"who=extract(user, '(\d+)')", "key": "who"},
    "each, of two elements": {"each": "ids", "key": "ids"},
}


def run(session: Session) -> None:
    if not session.wants("expressions"):
        return
    size = session.size(300_000)
    report.heading(
        "Expressions",
        f"CPU time to read and count a file of {size:,} JSON events, in this process. Kafka would "
        "add the same cost to every row, and so bring the ratios closer to 1.",
    )
    path = session.scratch / "expressions.jsonl"
    ids = np.random.default_rng(0).integers(1_000_000, size=(size, 2)).tolist()
    path.write_bytes(
        b"".join(
            value[:-1] + b',"ids":["user-%07d","user-%07d"]}\n' % tuple(pair)
            for (value, _), pair in zip(Events(size, 1000).records(), ids, strict=True)
        )
    )
    turns = {name: partial(_cpu_seconds, str(path), own) for name, own in _WORKLOADS.items()}
    results = session.take_turns(turns, rounds=7)
    ratios = {
        name: median(ours / plain for ours, plain in zip(seconds, results[_PLAIN], strict=True))
        for name, seconds in results.items()
    }
    report.table(
        ["Counter", "ns a record", "Over plain"],
        (
            [name, report.number(median(seconds) / size * 1e9), report.number(ratios[name])]
            for name, seconds in results.items()
        ),
    )


def _cpu_seconds(path: str, options: dict[str, Any]) -> float:
    plan = make_plan({"key": "user", **options})
    count, began = OfflineCount(plan), time.process_time()
    for chunk in read_file(path, FileOptions(), plan.fields):
        count.add(chunk.records, now_ms=0)
    return time.process_time() - began

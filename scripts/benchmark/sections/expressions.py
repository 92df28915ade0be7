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
_MORE_FIELDS = (
    b',"ids":["user-%07d","user-%07d"],"client":"%d.%d.%d.%d","client6":"2001:db8:%x:%x::%x"}\n'
)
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
    "ip, all distinct": {"field": "who=ip(client)", "key": "who"},
    "net, all distinct": {"field": "who=net(client, 24)", "key": "who"},
    "ip, all distinct, IPv6": {"field": "who=ip(client6)", "key": "who"},
    "net, all distinct, IPv6": {"field": "who=net(client6, 64)", "key": "who"},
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
    limits = [1_000_000] * 2 + [256] * 4 + [65_536] * 3
    numbers = np.random.default_rng(0).integers(limits, size=(size, len(limits))).tolist()
    path.write_bytes(
        b"".join(
            value[:-1] + _MORE_FIELDS % tuple(own)
            for (value, _), own in zip(Events(size, 1000).records(), numbers, strict=True)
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

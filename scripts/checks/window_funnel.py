"""`query funnel` beside ClickHouse's `windowFunnel`, on random events. It needs chdb."""

import json
import logging
from pathlib import Path
from random import Random

import bottomk

from . import require

_MINUTE_MS, _START_MS = 60_000, 1_767_571_200_000


def _theirs(path: Path, steps: list[str], minutes: int, mode: str = "") -> list[int]:
    import chdb

    conditions = ", ".join(f"has({list(each)}, type)" for each in steps)
    reached = ", ".join(f"countIf(level > {at})" for at in range(len(steps)))
    answer = chdb.query(
        f"SELECT {reached} FROM (SELECT windowFunnel({minutes * _MINUTE_MS}{mode})"
        f"(time, {conditions}) AS level FROM file('{path}', JSONEachRow, "
        "'user UInt32, type String, time UInt64') GROUP BY user)",
        "CSV",
    )
    return list(map(int, str(answer).split(",")))


def _ours(path: Path, steps: list[str], minutes: int) -> list[int]:
    counts = bottomk.count(
        path, key="user", group_by="type", window="1h", time_field="time", keep_events=32
    )
    named = {f"s{at}": {"type": list(each)} for at, each in enumerate(steps)}
    records = counts.funnel(steps=named, within=f"{minutes}m")
    require(all(each["exact"] for each in records), "an answer is not exact")
    return [each["count"] for each in records]


def _write(path: Path, events: list[tuple[int, str, int]]) -> None:
    rows = (
        {"user": u, "type": kind, "time": _START_MS + at * _MINUTE_MS} for u, kind, at in events
    )
    path.write_text("\n".join(map(json.dumps, rows)))


def run(scratch: Path, rounds: int) -> None:
    """A step is written as the letters of its types."""
    logging.getLogger("bottomk").setLevel(logging.ERROR)
    path, random = scratch / "events.jsonl", Random(0)
    for _ in range(rounds):
        minutes = random.choice([10, 30, 60, 150])
        for mode in ("", ", 'strict_once'"):
            # Steps that share no event, with many equal times; then any steps, with none.
            steps = (
                random.choices(["a", "b", "ab", "bc"], k=4) if mode else random.sample("abcd", 4)
            )
            steps = steps[: random.randint(2, 4)]
            times = random.sample if mode else lambda span, k: random.choices(span[::10], k=k)
            events = [
                (user, random.choice("abcd"), at)
                for user in range(300)
                for at in times(range(300), k=random.randint(1, 15))
            ]
            _write(path, events)
            ours, theirs = _ours(path, steps, minutes), _theirs(path, steps, minutes, mode)
            require(ours == theirs, f"{steps} within {minutes}m{mode}: {ours} against {theirs}")
    print(f"{2 * rounds} funnels of 300 keys are equal.")
    _write(path, [(0, "a", 0)])
    differing = _ours(path, ["a", "a"], 1), _theirs(path, ["a", "a"], 1)
    require(differing == ([1, 0], [1, 1]), f"one event, for two steps: {differing}")
    print("Without strict_once, ClickHouse lets one event serve two steps, as the manual says.")

"""`count` of one Parquet column of each usual type, beside release 2."""

import json
from functools import partial
from statistics import median
from typing import Any

import numpy as np

from scripts.releases import RELEASE_2, release_variables

from .. import keys, report
from ..child import BOTTOMK, BenchmarkError, Exit, run_to_end
from ..session import Session

_OURS, _OLD = "bottomk", "release 2"


def _columns(count: int) -> dict[str, Any]:
    import pyarrow as pa

    ids = pa.array(np.random.default_rng(0).integers(10**9, size=count))
    uuids = pa.array(keys.scatter(np.arange(2 * count)).view("V16").tolist(), pa.binary(16))
    return {
        "integers": ids,
        "strings": pa.array([f"user-{each}" for each in ids.to_numpy()]),
        "decimals": ids.cast(pa.decimal128(38, 0)),
        "UUIDs": pa.ExtensionArray.from_storage(pa.uuid(), uuids),
        "timestamps": ids.cast(pa.timestamp("ms", "UTC")),
    }


def _estimate(process: Exit) -> int:
    (line,) = (line for line in process.output.splitlines() if line.startswith("{"))
    return int(json.loads(line)["estimate"])


def run(session: Session) -> None:
    if not session.wants("parquet"):
        return
    import pyarrow as pa
    import pyarrow.parquet as pq

    count, path = session.size(2_000_000), session.scratch / "column.parquet"
    report.heading("Parquet", f"Whole processes, with their start, on {count:,} rows.")
    command, rows = [BOTTOMK, "count", str(path), "--key", "key", "--json"], []
    environments = {_OURS: {}, _OLD: release_variables(RELEASE_2)}
    turns = {who: partial(run_to_end, command, own) for who, own in environments.items()}
    for kind, column in _columns(count).items():
        pq.write_table(pa.table({"key": column}), path)
        # Unmeasured: it waits for the compilers.
        if len(estimates := {_estimate(turn()) for turn in turns.values()}) != 1:
            raise BenchmarkError(f"the same {kind} gave different estimates: {estimates}")
        for who, exits in session.take_turns(turns, rounds=3).items():
            cpu_seconds = report.number(median(each.cpu_seconds for each in exits))
            rows.append([kind, who, report.spread(each.seconds for each in exits), cpu_seconds])
    report.table(["Column", "Contender", "Seconds", "CPU seconds"], rows)

"""A stream, stopped and restarted halfway, gives exactly what one `Sketch` gives."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bottomk import Sketch
from scripts.rig import App, Kafka, wait_for

from . import require

_KEYS_PER_RECORD = 8192


def json_records(kafka: Kafka, count: int) -> None:
    users = [f"user-{user}" for user in np.random.default_rng(0).integers(count, size=count)]
    one_pass = Sketch()
    one_pass.update(users)
    values = [b'{"type":"view","user":{"id":"%s"}}' % user.encode() for user in users]
    _stop_halfway(kafka, values, ["--key", "user.id"], one_pass)


def packed_keys(kafka: Kafka, count: int) -> None:
    keys = np.random.default_rng(0).integers(count, size=count, dtype=np.uint64)
    one_pass = Sketch()
    one_pass.update(keys)
    values = [
        keys[at : at + _KEYS_PER_RECORD].tobytes() for at in range(0, count, _KEYS_PER_RECORD)
    ]
    _stop_halfway(kafka, values, ["--format", "u64"], one_pass)


def _stop_halfway(kafka: Kafka, values: Sequence[bytes], options: list[str], one: Sketch) -> None:
    app, half = App(kafka, partitions=4), len(values) // 2
    app.send(values[:half])
    with app.start(*options) as worker, ThreadPoolExecutor(1) as sender:
        wait_for(lambda: app.status().get("read") == half, "the first half to be read")
        # The stop then falls among arriving records.
        sending = sender.submit(app.send, values[half : half + half // 4])
        wait_for(lambda: app.status()["read"] > half, "the second half to begin")
        require(worker.stop() == 0, f"the worker did not stop cleanly:\n{worker.log}")
        sending.result()
    stopped_at = app.status()["read"]
    app.send(values[half + half // 4 :])
    app.run(*options)
    estimate, published = one.estimate(), app.results()[0]
    expected = [estimate.value, estimate.lower, estimate.upper]
    found = [published[field] for field in ("estimate", "lower", "upper")]
    require(found == expected, f"published {found}, but one pass gives {expected}")
    require(app.sketch() == one, "the stored sketch differs from that of one pass")
    require(app.status()["read"] == len(values), f"the totals are wrong: {app.status()}")
    print(
        f"{' '.join(options)}: {len(values):,} records, stopped at {stopped_at:,}. The estimate, "
        f"{estimate.value:,}, and the sketch's bytes equal those of one pass."
    )

"""ClickHouse, through chdb: `load DIRECTORY PARQUET`, or `ask DIRECTORY`. Prints a line of JSON."""

import json
import sys
import time

from chdb.session import Session

# Sorted by user and time and compressed with ZSTD, which suits this question.
_TABLE = """
CREATE TABLE funnel.events (
    user UInt64 CODEC(Delta, ZSTD), type LowCardinality(String), time UInt64 CODEC(Delta, ZSTD)
) ENGINE = MergeTree ORDER BY (user, time) SETTINGS old_parts_lifetime = 0
"""
_FUNNEL = """
SELECT countIf(level >= 1), countIf(level >= 2), countIf(level >= 3) FROM (
    SELECT windowFunnel(3600000)(time, type = 'view', type = 'cart', type = 'buy') AS level
    FROM funnel.events GROUP BY user
)
"""


def main(action: str, directory: str, parquet: str = "") -> None:
    session = Session(directory)
    if action == "load":
        session.query("CREATE DATABASE funnel")
        session.query(_TABLE)
        session.query(f"INSERT INTO funnel.events SELECT user, type, time FROM file('{parquet}')")
        session.query("OPTIMIZE TABLE funnel.events FINAL")
        size = "SELECT sum(bytes_on_disk) FROM system.parts WHERE active AND database = 'funnel'"
        print(json.dumps({"bytes": int(str(session.query(size, "CSV")))}))
    else:
        # The first answer warms the caches.
        for _ in range(2):
            began = time.perf_counter()
            counts = list(map(int, str(session.query(_FUNNEL, "CSV")).split(",")))
        print(json.dumps({"counts": counts, "seconds": time.perf_counter() - began}))
    session.close()


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The same events as CSV, JSON lines and Parquet, and their true counts.

python -m scripts.benchmark.event_files FOLDER COUNT
"""

import os
import sys
from pathlib import Path

COUNTRIES, DAYS = 30, 7
# A country and a date, or two empty strings for all events.
Cell = tuple[str, str]

FORMATS = {"CSV": "csv", "JSON lines": "jsonl", "Parquet": "parquet"}
_EVENTS_PER_USER = 5
# Each field is a hash of the row's number, so the threads that write do not change the events.
# A user stays in one country, and the first countries are the largest.
_NUMBERS = """
SELECT
    range AS number,
    hash(range) % {users} AS person,
    floor({countries} * pow(hash(person) % 1000 / 1000, 2))::INTEGER AS land,
    TIMESTAMP '2026-01-05' + to_seconds(range * {days} * 86400 // {count}) AS time
FROM range({count})
"""
_COUNTRY = "chr(65 + land // 6) || chr(75 + land % 6)"
_EVENTS = f"""
SELECT
    time,
    ['view', 'view', 'view', 'click', 'cart'][1 + (hash(number + (1::BIGINT << 40)) % 5)::INTEGER]
        AS type,
    'user-' || (10000000 + person) AS user_id,
    {_COUNTRY} AS country,
    '/products/' || hash(number + (2::BIGINT << 40)) % 5000 AS page,
    (hash(number + (3::BIGINT << 40)) % 2000)::INTEGER AS ms
FROM numbers
"""


def _with_numbers(count: int, query: str) -> str:
    users = max(count // _EVENTS_PER_USER, 1)
    numbers = _NUMBERS.format(count=count, users=users, countries=COUNTRIES, days=DAYS)
    return f"WITH numbers AS ({numbers}) {query}"


def write_events(folder: Path, count: int) -> dict[str, Path]:
    """Writes events in time order, with DuckDB's defaults. Returns each format's file."""
    import duckdb

    folder.mkdir(parents=True, exist_ok=True)
    paths = {name: folder / f"events.{suffix}" for name, suffix in FORMATS.items()}
    with duckdb.connect() as database:
        database.execute("SET enable_progress_bar = false")
        parquet = str(paths["Parquet"])
        database.execute(f"COPY ({_with_numbers(count, _EVENTS)}) TO ?", [parquet])
        # Unlike `range`, a Parquet file is read on all cores.
        database.read_parquet(parquet).create_view("events")
        database.execute("COPY events TO ? (FORMAT csv)", [str(paths["CSV"])])
        database.execute("COPY events TO ? (FORMAT json)", [str(paths["JSON lines"])])
    for path in paths.values():
        # Otherwise the kernel would write these pages out during someone's turn.
        with path.open("rb") as file:
            os.fsync(file.fileno())
    return paths


def true_counts(count: int, grouped: bool) -> dict[Cell, int]:
    """From the numbers behind the events, so that it rests on no reader of files."""
    import duckdb

    cell = f"{_COUNTRY}, day::VARCHAR" if grouped else "'', ''"
    keys = "GROUP BY land, day" if grouped else ""
    query = f"SELECT {cell}, count(DISTINCT person) FROM (SELECT *, time::DATE AS day FROM numbers)"
    with duckdb.connect() as database:
        database.execute("SET enable_progress_bar = false")
        rows = database.execute(_with_numbers(count, f"{query} {keys}")).fetchall()
    return {(country, day): users for country, day, users in rows}


if __name__ == "__main__":
    print(*write_events(Path(sys.argv[1]), int(sys.argv[2])).values(), sep="\n")

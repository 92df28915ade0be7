"""Keeps a PostgreSQL table up to date with bottomk's output topic. It needs psycopg 3.

python results_to_sql.py BROKERS TOPIC postgresql://USER@HOST/DATABASE
"""

import hashlib
import json
import sys

from confluent_kafka import Consumer, KafkaException

TABLE = """
CREATE TABLE IF NOT EXISTS results (
    id           text PRIMARY KEY,  -- a hash of the record's key, which may be too long to index
    type         text NOT NULL,     -- distinct or overlap
    name         text NOT NULL,
    groups       jsonb NOT NULL,
    window_start timestamptz,
    window_end   timestamptz,
    count        bigint,            -- of all events, late or not; null for an overlap
    lower        bigint,
    upper        bigint,
    final        boolean NOT NULL,
    record       jsonb NOT NULL
)
"""
UPSERT = """
INSERT INTO results VALUES (
    %(id)s, %(type)s, %(name)s, %(groups)s, %(start)s, %(end)s,
    %(estimate)s, %(lower)s, %(upper)s, %(final)s, %(record)s
)
ON CONFLICT (id) DO UPDATE SET
    count = excluded.count, lower = excluded.lower, upper = excluded.upper,
    final = excluded.final, record = excluded.record
WHERE excluded.final OR NOT results.final
"""


def row_of(key, value):
    """None for a status record, and for a tombstone, so that the table outlasts --keep-results."""
    record = json.loads(value or "{}")
    if record.get("type") not in ("distinct", "overlap"):
        return None
    # PostgreSQL cannot store a NUL character.
    record["group"] = {
        field: text and text.replace("\0", "\ufffd") for field, text in record["group"].items()
    }
    figures, window = record.get("revised", record), record["window"] or {}
    return {
        "id": hashlib.sha256(key).hexdigest(),
        "type": record["type"],
        "name": record.get("counter") or record["overlap"],
        "groups": json.dumps(record["group"]),
        **{name: window.get(name) for name in ("start", "end")},
        **{name: figures.get(name) for name in ("estimate", "lower", "upper")},
        "final": record["final"],
        "record": json.dumps(record),
    }


def main(brokers, topic, database_url):
    import psycopg

    consumer = Consumer(
        {
            "bootstrap.servers": brokers,
            "group.id": f"{topic}-to-sql",
            "auto.offset.reset": "earliest",
            "enable.auto.commit": False,
        }
    )
    consumer.subscribe([topic])
    try:
        with psycopg.connect(database_url, autocommit=True) as database:
            database.execute(TABLE)
            while True:
                if not (messages := consumer.consume(1000, 1)):
                    continue
                for error in filter(None, (each.error() for each in messages)):
                    raise KafkaException(error)
                rows = filter(None, (row_of(each.key(), each.value()) for each in messages))
                with database.transaction():
                    database.cursor().executemany(UPSERT, rows)
                # Only now, so that a crash repeats records and loses none.
                consumer.commit(asynchronous=False)
    finally:
        consumer.close()


if __name__ == "__main__":
    main(*sys.argv[1:])

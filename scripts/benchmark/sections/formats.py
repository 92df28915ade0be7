"""Through the broker: other formats beside plain JSON, and batches of keys beside release 2."""

import json
from base64 import b64encode
from functools import partial

from scripts.releases import RELEASE_2, release_variables
from tests.support.registry import Registry

from .. import report
from ..encodings import (
    AVRO_ID,
    AVRO_SCHEMA,
    BATCHES,
    COLUMNS,
    ENCODINGS,
    PROTO_CLASS,
    PROTO_ID,
    EncodedBatches,
    EncodedEvents,
)
from ..runs import Workload, compare_workloads, print_ratios, print_runs, run_bottomk, warm_up
from ..session import Session
from ..traffic import MINUTE_MS, Events

_PLAIN, _TIMED, _ISO = "plain JSON", "plain JSON, 1,000 groups in windows", "ISO times"


def run(session: Session) -> None:
    if session.wants("formats"):
        with Registry() as registry:
            _formats(session, registry)
    if session.wants("key batches"):
        _key_batches(session)


def _formats(session: Session, registry: Registry) -> None:
    report.heading(
        "Through the broker: formats",
        "The same events in each. Avro and Protobuf are framed, and their schemas are in a "
        "stand-in for Schema Registry. Connect's envelope makes a record four times as long.",
    )
    descriptor = b64encode(PROTO_CLASS.DESCRIPTOR.file.serialized_pb).decode()
    schemas = [
        {"schema": json.dumps(AVRO_SCHEMA)},
        {"schemaType": "PROTOBUF", "schema": descriptor},
    ]
    assert [registry.register("events", each) for each in schemas] == [AVRO_ID, PROTO_ID]
    size = session.size(3_000_000), session.size(10_000)
    timed = partial(
        Workload, group_by="country", window_ms=MINUTE_MS, options=("--time-field", "ts")
    )
    workloads = {_PLAIN: Workload(Events(*size)), _TIMED: timed(Events(*size))}
    needed = dict.fromkeys(("avro", "protobuf"), ("--registry", registry.url))
    needed["csv"] = ("--columns", ",".join(COLUMNS))
    for name, (format, _) in ENCODINGS.items():
        events = EncodedEvents(*size, encoding=name)
        options = needed.get(format, ())
        workloads[name] = timed(events) if name == _ISO else Workload(events, options=options)
    results = compare_workloads(session, workloads)
    print_ratios(
        "Time over plain JSON",
        {name: (results[_TIMED if name == _ISO else _PLAIN], results[name]) for name in ENCODINGS},
    )


def _key_batches(session: Session) -> None:
    report.heading("Through the broker: key batches", "Distinct keys, 1,000 to a record.")
    cluster, turns = session.cluster, {}
    for name, (_, key, _) in BATCHES.items():
        workload = Workload(EncodedBatches(session.size(10_000_000), encoding=name), key=key)
        warm_up(cluster, workload, RELEASE_2)
        turns[name] = partial(run_bottomk, cluster, workload)
        turns[f"{name}, release 2"] = partial(turns[name], environment=release_variables(RELEASE_2))
    results = session.take_turns(turns, rounds=3)
    print_runs("Batch", results)
    print_ratios(
        "Speed over release 2",
        {name: (results[name], results[f"{name}, release 2"]) for name in BATCHES},
    )

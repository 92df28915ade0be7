"""What `send` does with each chunk of a file: it sends its payloads, or packs its keys."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import orjson

from bottomk.cli.files.reading import ENOUGH_RECORDS, FileTotals, Reading, counted, say
from bottomk.cli.files.value_warnings import float_id_columns
from bottomk.errors import BrokerError, ConfigError, did_you_mean
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.sending import Sender
from bottomk.records.batch import Records
from bottomk.records.files.reader import Chunk, FileOptions, read_file
from bottomk.records.formats.json_format import pack_json, scan_json
from bottomk.records.formats.rows.columns import listed
from bottomk.records.formats.rows.sent_tables import table_headers
from bottomk.records.paths import ROOT, WHOLE_VALUE, FieldPath
from bottomk.sketch.hashing import hasher_for
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Flags, Words

_SHOWN_BYTES = 60
_LINE_BREAK = re.compile(rb"\n\s*")


def send_files(
    cluster: Cluster, topic: str, paths: Sequence[str], options: FileOptions, pack: str | None
) -> None:
    shipment = _Shipment(cluster, topic, pack)
    options, fields = replace(options, payloads=not pack), [shipment.field] if pack else []
    try:
        with Reading(paths) as reading:
            for path in paths:
                shipment.add_file(
                    reading.begin(path), map(reading.reach, read_file(path, options, fields))
                )
    except BaseException as error:
        if shipment.format:
            doubt = " or more" * isinstance(error, BrokerError | KeyboardInterrupt)
            say(f"Stopped with {shipment.amount}{doubt} sent. Sending again changes no count.")
        raise
    reading.summarise()
    advice = f"; read it with --format {shipment.advised}" if shipment.format else ""
    new = "new " * shipment.sender.created
    say(f"Sent {shipment.amount} to the {new}topic {topic}{advice}.")
    if shipment.columns:
        say(f"Its fields are {listed(shipment.columns)}.")


class _Shipment:
    def __init__(self, cluster: Cluster, topic: str, pack: str | None) -> None:
        self._cluster, self._topic, self._pack = cluster, topic, pack
        self.field = FieldPath.of(pack) if pack else ROOT
        # The format of the records, once some have been sent, the one to read them with, and the
        # first table's columns.
        self.format = self.advised = ""
        self.columns: list[str] = []
        self._keys, self._warnings = 0, set[str]()

    @cached_property
    def sender(self) -> Sender:
        """It is made at the first write, so that an unreadable file leaves no topic behind."""
        return Sender(self._cluster, self._topic)

    @property
    def amount(self) -> str:
        records = counted(self.sender.acknowledged, "record")
        return f"{counted(self._keys, 'key')} in {records}" if self.format == "u64" else records

    def add_file(self, file: FileTotals, chunks: Iterator[Chunk]) -> None:
        names: list[str] = []
        for chunk in chunks:
            if self._pack or chunk.format == "u64":
                keys, skipped, rejected = integer_keys(chunk.records, self.field)
                file.add(chunk, rejected, skipped)
                if keys.size:
                    self._ready(file, "u64").send_keys(keys)
                    self._keys += keys.size
                elif not names:
                    names = chunk.records.field_names()
            else:
                file.add(chunk, chunk.records.rejected, 0)
                self._send(file, chunk)
            if file.read >= ENOUGH_RECORDS:
                self._check(file, names)
        self._check(file, names)

    def _send(self, file: FileTotals, chunk: Chunk) -> None:
        assert chunk.payloads is not None
        is_sent = np.ones(chunk.payloads.size, np.bool_)
        is_sent[list(chunk.records.rejected)] = False
        if not (values := chunk.payloads.take(is_sent).tolist()):
            return
        is_kept = chunk.format in ("text", "access-log", "protobuf-delimited")
        record_format = chunk.format if is_kept else "json"
        if chunk.format == "json":
            values = [_LINE_BREAK.sub(b"", value) if b"\n" in value else value for value in values]
        if chunk.format == "csv":
            self.columns = self.columns or list(filter(None, chunk.records.field_names()))
            for field, doubt in float_id_columns(values):
                self._warn(file, f"floats in {field}", doubt)
        if folders := chunk.folder_fields:
            if record_format == "json" and all(value.lstrip()[:1] == b"{" for value in values):
                values = with_members(values, folders)
            else:
                problem = "are not sent, since only a JSON object can hold them"
                self._warn(file, "folders", f"its folders' fields {', '.join(folders)} {problem}")
        is_table = chunk.format in ("csv", "parquet")
        headers = table_headers(chunk.records.field_names()) if is_table else None
        self._ready(file, record_format).send(values, headers)
        if (chunk.format, chunk.likely_format) == ("text", "access-log"):
            self.advised = chunk.likely_format

    def _warn(self, file: FileTotals, subject: str, warning: str) -> None:
        if subject not in self._warnings:
            self._warnings.add(subject)
            say(f"Warning: {file.name}: {warning}")

    def _ready(self, file: FileTotals, record_format: str) -> Sender:
        if self.format not in ("", record_format):
            raise ConfigError(
                f"{file.name} would be sent as {record_format}, after {self.format}; a topic "
                "holds one format, so use another --topic"
            )
        sender, self.format = self.sender, record_format
        self.advised = self.advised or record_format
        return sender

    def _check(self, file: FileTotals, names: list[str]) -> None:
        field, unused = self._pack, file.skipped + file.rejected
        if field and file.skipped and unused == file.read and field not in (*names, WHOLE_VALUE):
            raise ConfigError(
                f"{file.name}: none of {counted(file.read, 'record')} has the field {field!r}; "
                f"{did_you_mean(field, names, 'check the name')} (fields seen: {listed(names)})"
            )
        file.check()


def with_members(objects: list[bytes], members: Mapping[str, str]) -> list[bytes]:
    """JSON objects, each with those of the members for which it has no value of its own."""
    objects, paths = [each.strip() for each in objects], list(map(FieldPath.of, members))
    columns = scan_json(pack_json(objects), paths).columns
    for (name, value), path in zip(members.items(), paths, strict=True):
        # Of two members with one name the last counts, so this one overrides a null.
        member = orjson.dumps({name: value})[1:]
        for row in np.flatnonzero(~columns[path].present).tolist():
            before = objects[row][:-1].rstrip()
            objects[row] = before + b"," * (before != b"{") + member
    return objects


class Packed(NamedTuple):
    keys: Words
    # The number of rows with no key, and the cause for each rejected row.
    skipped: int
    rejected: dict[int, str]


def integer_keys(records: Records, field: FieldPath) -> Packed:
    """The keys for --pack. Those of texts depend on the seed, which the sender does not know."""
    column = records.columns[field]
    rows = np.flatnonzero(column.texts.present)
    parts = [(rows, column.texts.take(rows))]
    if arrays := column.arrays:
        if not isinstance(items := arrays.items, Texts):
            return Packed(items, 0, {})
        parts.append((arrays.item_rows[items.present], items.take(items.present)))
    problems, found = dict(column.unusable), []
    for rows, texts in parts:
        keys, is_integer = _integers(texts)
        found.append(keys)
        for row, text in zip(
            rows[~is_integer].tolist(), texts.take(~is_integer).tolist(), strict=True
        ):
            problems.setdefault(row, repr(text[:_SHOWN_BYTES].decode(errors="replace")))
    rejected = {
        row: f"the key is {what}, and --pack takes only plain 64-bit integers"
        for row, what in problems.items()
    } | records.rejected
    owners = np.concatenate([rows for rows, _ in parts])
    order = np.argsort(owners, kind="stable")
    order = order[~np.isin(owners[order], list(rejected))]
    keyless = np.ones(records.size, np.bool_)
    keyless[owners] = keyless[list(rejected)] = False
    return Packed(np.concatenate(found)[order], int(keyless.sum()), rejected)


def _integers(texts: Texts) -> tuple[Words, Flags]:
    """Returns the keys and which are integers. Only an integer has one key under every seed."""
    keys = texts.keys(hasher_for(0))
    return keys, keys == texts.keys(hasher_for(1))

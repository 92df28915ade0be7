"""What `send` does with each chunk of a file."""

from collections.abc import Iterator, Sequence
from functools import cached_property

from bottomk.cli.files.reading import ENOUGH_RECORDS, FileTotals, Reading, counted, say
from bottomk.errors import BrokerError, ConfigError, did_you_mean
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.sending import Sender
from bottomk.records.files.packing import integer_keys
from bottomk.records.files.reader import PAYLOAD, Chunk, FileOptions
from bottomk.records.formats.rows.names import listed
from bottomk.records.formats.rows.sent_tables import table_headers
from bottomk.records.paths import WHOLE_VALUE, FieldPath


def send_files(
    cluster: Cluster, topic: str, paths: Sequence[str], options: FileOptions, pack: str | None
) -> None:
    shipment = _Shipment(cluster, topic, pack)
    try:
        with Reading(paths, options, [shipment.field]) as reading:
            for path in paths:
                shipment.add_file(*reading.begin(path))
    except BaseException as error:
        if shipment.format:
            doubt = " or more" * isinstance(error, BrokerError | KeyboardInterrupt)
            say(f"Stopped with {shipment.amount}{doubt} sent. Sending again changes no count.")
        raise
    reading.summarise()
    advice = f"; read it with --format {shipment.format}" if shipment.format else ""
    new = "new " * shipment.sender.created
    say(f"Sent {shipment.amount} to the {new}topic {topic}{advice}.")
    if shipment.columns:
        say(f"Its fields are {listed(shipment.columns)}.")


class _Shipment:
    def __init__(self, cluster: Cluster, topic: str, pack: str | None) -> None:
        self._cluster, self._topic, self._pack = cluster, topic, pack
        self.field = FieldPath.of(pack) if pack else PAYLOAD
        # The format of the records, once some have been sent, and the first table's columns.
        self.format = ""
        self.columns: list[str] = []
        self._keys = 0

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
                texts = chunk.records.columns[PAYLOAD].texts
                if values := texts.take(texts.present).tolist():
                    as_is = chunk.format in ("text", "access-log")
                    is_table = chunk.format in ("csv", "parquet")
                    headers = table_headers(chunk.records.field_names()) if is_table else None
                    self._ready(file, chunk.format if as_is else "json").send(values, headers)
                    if chunk.format == "csv" and not self.columns:
                        self.columns = list(filter(None, chunk.records.field_names()))
            if file.read >= ENOUGH_RECORDS:
                self._check(file, names)
        self._check(file, names)

    def _ready(self, file: FileTotals, record_format: str) -> Sender:
        if self.format not in ("", record_format):
            raise ConfigError(
                f"{file.name} would be sent as {record_format}, after {self.format}; a topic "
                "holds one format, so use another --topic"
            )
        sender, self.format = self.sender, record_format
        return sender

    def _check(self, file: FileTotals, names: list[str]) -> None:
        field, unused = self._pack, file.skipped + file.rejected
        if field and file.skipped and unused == file.read and field not in (*names, WHOLE_VALUE):
            raise ConfigError(
                f"{file.name}: none of {counted(file.read, 'record')} has the field {field!r}; "
                f"{did_you_mean(field, names, 'check the name')} (fields seen: {listed(names)})"
            )
        file.check()

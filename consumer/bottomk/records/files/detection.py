"""A file's format, from its name and its first bytes."""

from collections.abc import Sequence
from pathlib import PurePath

from bottomk.errors import DataError
from bottomk.records.batch import WHOLE_VALUE
from bottomk.records.files.chunk import PAYLOAD, FileOptions
from bottomk.records.files.json_files import looks_like_json

_SUFFIXES = {
    **dict.fromkeys([".json", ".jsonl", ".ndjson"], "json"),
    **dict.fromkeys([".csv", ".tsv", ".tab"], "csv"),
    ".parquet": "parquet",
    ".u64": "u64",
}
_COMPRESSED = (".gz", ".gzip", ".zst", ".zstd")
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\xfd7zXZ\0": "compressed with xz; pipe it in from `xz -dc`",
    b"\x04\x22\x4d\x18": "compressed with lz4; pipe it in from `lz4 -dc`",
    b"Obj\x01": "an Avro container; convert it to JSON Lines or Parquet",
    **{
        b"BZh%d1AY&SY" % level: "compressed with bzip2; pipe it in from `bzip2 -dc`"
        for level in range(1, 10)
    },
}
_SAMPLE_BYTES = 4096
_CONTROLS = bytes(set(range(32)) - set(b"\t\n\v\f\r\x1a\x1b\x1e\x1f"))


def format_by_name(path: str, head: bytes) -> str | None:
    """Parquet's own mark counts as a name: the footer or a page header follows it."""
    if head.startswith((b"PAR1\x15", b"PAR1\x19")):
        return "parquet"
    name = PurePath(path.lower())
    return _SUFFIXES.get(name.with_suffix("").suffix if name.suffix in _COMPRESSED else name.suffix)


def format_by_content(text: bytes, options: FileOptions, fields: Sequence[str]) -> str:
    if options.delimiter:
        return "csv"
    if looks_like_json(text):
        return "json"
    # Whether lines with commas are keys or rows shows only in what the user asks of them.
    return "text" if set(fields) <= {WHOLE_VALUE, PAYLOAD} else "csv"


def refuse_foreign(head: bytes) -> None:
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            raise DataError(f"is {what}")


def refuse_binary(text: bytes) -> None:
    sample = text[:_SAMPLE_BYTES]
    if 20 * (len(sample) - len(sample.translate(None, _CONTROLS))) > len(sample):
        raise DataError("is not text; if it holds packed 64-bit keys, add --format u64")

"""Finds a file's format from its name and its first bytes."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import PurePath

from bottomk.errors import DataError
from bottomk.records.batch import Note
from bottomk.records.files.chunk import FileOptions
from bottomk.records.files.json_files import looks_like_json
from bottomk.records.files.lines import first_lines
from bottomk.records.files.tables.named_logs import names_its_columns
from bottomk.records.formats import compression
from bottomk.records.formats.recognition import likely_format
from bottomk.records.formats.rows.csv_format import Dialect, split_sample
from bottomk.records.paths import WHOLE_VALUE, FieldPath

TEXT_FORMATS = ("json", "text", "csv", "access-log")
AVRO_MARK = b"Obj\x01"
_SUFFIXES = {
    **dict.fromkeys([".json", ".jsonl", ".ndjson"], "json"),
    **dict.fromkeys([".csv", ".tsv", ".tab"], "csv"),
    ".parquet": "parquet",
    ".avro": "avro",
    ".u64": "u64",
}
# How each known binary begins. No pattern matches ordinary text.
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook or another Office document; save it as CSV",
    rb"<\?xml.{0,500}office:spreadsheet": "an Excel workbook in XML; save it as CSV",
    rb"PK\x03\x04": "a zip archive or a workbook inside another archive; unpack it",
    rb"\x1f\x8b\x08|\x28\xb5\x2f\xfd|\xfd7zXZ\x00": "compressed twice; unpack it",
    rb"\x04\x22\x4d\x18": "compressed with lz4; pipe it in from `lz4 -dc`",
    rb"\xff\x06\x00\x00sNaPpY|\x82SNAPPY\x00": "compressed with snappy; unpack it",
    rb".{257}ustar(\x0000|  \x00)": "a tar archive; unpack it, and give the folder",
    rb"7z\xbc\xaf\x27\x1c": "a 7-Zip archive; unpack it",
    rb"Rar!\x1a\x07": "a RAR archive; unpack it",
    rb"Obj\x01": "an Avro container; leave out --format",
    rb"ORC.{0,30}[\x00-\x08]": "an ORC file; convert it to Parquet",
    rb"ARROW1\x00|FEA1\x00": "an Arrow or Feather file; convert it to Parquet",
    rb"SQLite format 3\x00": "an SQLite database; export a table as CSV",
    rb".{8}DUCK.\x00\x00": "a DuckDB database; export a table as Parquet",
    rb"\x89HDF\r\n": "an HDF5 file; export a table as Parquet",
    rb"\x93NUMPY": "a NumPy array; write its keys with tofile(), and add --format u64",
    rb"\x80[\x04\x05]\x95": "a Python pickle; save the data as Parquet",
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4": "a packet capture; export its fields as CSV",
    rb"%PDF-[0-9]": "a PDF document",
    rb"\x89PNG\r\n|\xff\xd8\xff|GIF8[79]a.{0,8}\x00": "an image",
    rb"\x7fELF": "a program",
    rb"BTMF\x01": "a saved file; read it with `bottomk query`",
    rb"BTMK\x01": "a stored sketch; read it with Sketch.from_bytes",
}
_DIGIT = re.compile(rb"[0-9]")
_SAMPLE_BYTES, _MAX_SAMPLED_BYTES = 4096, 1 << 16
_CONTROLS = bytes(set(range(32)) - set(b"\t\n\v\f\r\x1a\x1b\x1e\x1f"))


def format_by_name(path: str, head: bytes) -> str | None:
    """The marks of Parquet and Avro outrank the name. A page or the footer follows Parquet's."""
    if head.startswith((b"PAR1\x15", b"PAR1\x19")):
        return "parquet"
    if head.startswith(AVRO_MARK):
        return "avro"
    name = PurePath(path.lower())
    suffix = name.with_suffix("").suffix if name.suffix in compression.SUFFIXES else name.suffix
    return _SUFFIXES.get(suffix)


def format_by_content(text: bytes, options: FileOptions, fields: Sequence[FieldPath]) -> str:
    if options.delimiter or options.columns or options.quote != '"':
        return "csv"
    if looks_like_json(text):
        return "json"
    # Lines with commas may be keys or rows. They are rows if the user asks for a field.
    if {*map(str, fields)} <= {WHOLE_VALUE, *options.folder_fields}:
        return "csv" if options.payloads and names_its_columns(text) else "text"
    return "access-log" if likely_format(_sample(text)) == "access-log" else "csv"


def other_format(text: bytes, format_name: str) -> str:
    """The format that the text looks like, if that is not the one it is read as."""
    likely = "json" if looks_like_json(text) else likely_format(_sample(text))
    # A table of one column looks like text.
    is_same = likely == format_name or (format_name, likely) == ("csv", "text")
    return likely if likely in (*TEXT_FORMATS, "xml") and not is_same else ""


def _sample(text: bytes) -> list[bytes]:
    return first_lines(text[:_MAX_SAMPLED_BYTES])


def doubts_about_lines(text: bytes, is_sent: bool) -> list[Note]:
    """A warning, if what was detected as one key a line looks like more than that."""
    if likely_format(lines := _sample(text)) == "access-log":
        # Its lines are sent as they are, so its format matters only to `run`.
        if is_sent:
            return []
        doubt, remedy = "an access log", "--key ip"
    elif names_its_columns(text) or any(_is_table(lines, delimiter) for delimiter in ",;\t|"):
        doubt, remedy = "a table", "--key to count one column"
    elif len(lines) > 2 and not _DIGIT.search(lines[0]) and all(map(_DIGIT.search, lines[1:])):
        doubt = f"a column under the header {lines[0].decode(errors='replace')!r:.60}"
        remedy = "--key with that name"
    else:
        return []
    remedy = f"add {'--format csv' if is_sent else remedy}, or --format text if that is right"
    return [Note(f"looks like {doubt}, but each whole line is taken as a key; {remedy}", True)]


def _is_table(lines: list[bytes], delimiter: str) -> bool:
    if delimiter.encode() not in (sample := b"\n".join(lines)):
        return False
    widths = Counter(map(len, split_sample(sample, Dialect(delimiter))[1]))
    ((width, rows),) = widths.most_common(1)
    return width > 1 and rows > 1 and 3 * rows >= 2 * widths.total()


def refuse_foreign(head: bytes) -> None:
    for pattern, what in _FOREIGN.items():
        if re.match(pattern, head, re.DOTALL):
            raise DataError(f"is {what}")


def refuse_binary(text: bytes) -> None:
    sample = text[:_SAMPLE_BYTES]
    if 20 * (len(sample) - len(sample.translate(None, _CONTROLS))) > len(sample):
        raise DataError("is not text; if it holds packed 64-bit keys, add --format u64")

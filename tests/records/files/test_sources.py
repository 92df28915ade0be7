"""Compression, encodings, line ends and the choice of format."""

import bz2
import gzip
import lzma
import random

import numpy as np
import pytest

from bottomk.errors import ConfigError, DataError
from bottomk.records.files import reader
from bottomk.records.files.encodings import utf8_blocks
from bottomk.records.formats import compression
from bottomk.records.formats.compression import BLOCK_BYTES, MARK_BYTES, zstd
from bottomk.sketch.texts import Texts
from bottomk_kernels.parsing import glancing
from tests.support.columns import field_paths

KEYS = ["Zoë", "007", "„groß“", " spaced ", "€"]
TEXT = "".join(f"{key}\n" for key in KEYS)
COMPRESSORS = {
    "gzip": gzip.compress,
    "zstd": zstd.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
}
SAVED = {
    "utf-8": TEXT.encode(),
    "no last line feed": TEXT[:-1].encode(),
    "mark": TEXT.encode("utf-8-sig"),
    "marks of joined files": TEXT[:4].encode("utf-8-sig") + TEXT[4:].encode("utf-8-sig"),
    "utf-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": ("\ufeff" + TEXT).encode("utf-16-be"),
    "utf-16, unmarked": TEXT.encode("utf-16-le"),
    "utf-32": TEXT.encode("utf-32"),
    "windows": TEXT.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old mac": TEXT.replace("\n", "\r").encode(),
    "doubled returns": TEXT.replace("\n", "\r\r\n").encode(),
    "blank lines": TEXT.replace("\n", "\n \t\n\n").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_text_as_saved(read, form):
    result = read("keys", SAVED[form])
    assert result.values == [(key,) for key in KEYS]
    assert ("Windows-1252" in result.notes) == (form == "windows")
    assert result.skipped == (10 if form == "blank lines" else 0)


@pytest.mark.parametrize("form", ["marks of joined files", "utf-16", "windows", "doubled returns"])
def test_a_block_may_end_anywhere(form):
    start = SAVED[form] * 100 if form != "windows" else SAVED[form][:-1] * 150
    data = start * 2
    whole = b"".join(utf8_blocks(data, [], None, []))
    assert whole.startswith(TEXT.encode() * 200)
    for cut in range(len(data) - 120, len(data)):
        assert b"".join(utf8_blocks(data[:cut], [data[cut:]], None, [])) == whole


def test_the_first_accent_may_come_late(read):
    result = read("keys", b"x" * BLOCK_BYTES * 3 + b"\nZo\xeb\n")
    assert result.rows[2] == ("Zoë",)


def test_a_named_encoding(read):
    assert read("keys", "東京\n".encode("shift_jis"), encoding="shift_jis").values == [("東京",)]
    with pytest.raises(ConfigError, match="no encoding 'hex'"):
        read("keys", "a", encoding="hex")


def test_a_damaged_line_in_utf8_is_rejected_alone(read):
    result = read("keys", "é\n".encode() + b"caf\xc3\n" + "ü\n".encode())
    assert result.rows == {1: ("é",), 3: ("ü",)}
    assert "--encoding" in result.rejected[2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a\n\x81\n", "line 2 is neither UTF-8 nor Windows-1252"),
        ("a\nb\nc".encode("utf-16")[:-1], "line 3 is not valid utf-16"),
        (b"\xe9\n" + b"x" * BLOCK_BYTES + "\néééééé\n".encode(), "from Windows-1252 to UTF-8"),
        (b"PK\x03\x04....", "zip archive is damaged"),
        (b"\xd0\xcf\x11\xe0....", "Excel workbook.*save it as CSV"),
        (gzip.compress(b"a.csv".ljust(257, b"\0") + b"ustar\x0000"), "a tar archive"),
        (gzip.compress(gzip.compress(b"a")), "compressed twice"),
        (b"SQLite format 3\0", "an SQLite database"),
        (b"%PDF-1.7\n", "a PDF"),
        (b"BTMF\x01", "bottomk query"),
        (random.Random(1).randbytes(800), "--format u64"),
        (b"".join(key.to_bytes(8, "little") for key in range(1, 99)), "--format u64"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_names_the_remedy(read, content, message):
    with pytest.raises(DataError, match=f"keys: .*{message}"):
        read("keys", content)


@pytest.mark.parametrize("compress", COMPRESSORS.values(), ids=COMPRESSORS)
def test_compression_is_found_by_content_and_may_be_in_parts(read, compress):
    assert read("keys", compress(b"a\nb") + compress(b"c\n")).values == [("a",), ("bc",)]


@pytest.mark.parametrize("name", COMPRESSORS)
def test_a_cut_or_damaged_stream_is_never_a_short_count(read, name):
    whole = COMPRESSORS[name]("".join(f"{key}\n" for key in range(100)).encode())
    for size in range(MARK_BYTES, len(whole)):
        with pytest.raises(DataError, match=f"{name} data is cut short"):
            read("keys", whole[:size])
    with pytest.raises(DataError, match=f"{name} data is damaged"):
        read("keys", whole + b"not compressed")


@pytest.mark.parametrize(
    ("name", "content", "fields", "values"),
    [
        ("data", '{"a": 1}\n', ["a"], [("1",)]),
        ("data", 'broken\n{"a": 1}\n', ["a"], [("1",)]),
        ("data.txt", "a\tb\n1\t2\n", ["b"], [("2",)]),
        ("data.txt", "Smith, J\n", [], [("Smith, J",)]),
        ("data", "[2001:db8::1]\n{3F25}\n", [], [("[2001:db8::1]",), ("{3F25}",)]),
        ("data", '["a", 2]', [], [("a",), ("2",)]),
        ("data", "ORCL\nBZh9\n", [], [("ORCL",), ("BZh9",)]),
        ("DATA.CSV", "id\n1\n", [], [("1",)]),
        ("data.csv", "", ["a"], []),
        ("data.json", "\n", ["a"], []),
    ],
)
def test_the_format_is_detected(read, name, content, fields, values):
    assert read(name, content, *fields).values == values


@pytest.mark.parametrize("name", COMPRESSORS)
def test_any_cut_into_streams_and_parts_gives_the_same_blocks(name, monkeypatch):
    monkeypatch.setattr(compression, "BLOCK_BYTES", 64)
    rng = random.Random(name)
    for _ in range(20):
        pieces = [rng.randbytes(2) * rng.choice([0, 32, 64, 99]) for _ in range(3)]
        data, size = b"".join(map(COMPRESSORS[name], pieces)), rng.randrange(1, 99)
        parts = [data[at : at + size] for at in range(0, len(data), size)]
        whole = b"".join(pieces)
        expected = [whole[at : at + 64] for at in range(0, len(whole), 64)]
        assert list(compression.decompressed(name, parts)) == expected


def test_mistakes(read, tmp_path, monkeypatch):
    with pytest.raises(ConfigError, match="has no fields, so 'a'"):
        read("keys", "x\n", "a", format="text")
    with pytest.raises(DataError, match="9 bytes are not a whole number"):
        read("keys.u64", bytes(9))
    with pytest.raises(ConfigError, match="cannot be opened"):
        next(reader.read_file(str(tmp_path / "absent"), reader.FileOptions(), field_paths("a")))
    monkeypatch.setattr(reader, "find_spec", lambda _: None)
    with pytest.raises(ConfigError, match=r"pip install '\.\[parquet\]'"):
        read("keys.parquet", b"PAR1")


@pytest.mark.parser
def test_glances_agree_with_python():
    draw = random.Random(5)
    for size in range(200):
        text = bytes(draw.choices(b"a\n\xe9", [100, 30, 1], k=size))
        data = np.frombuffer(text, np.uint8)
        assert glancing.survey(data) == (text.count(b"\n"), text.isascii())
        place, out = draw.randrange(-4, 4), np.empty(2, np.uint8)
        parts = [text[: size % 5], text[size - size % 3 :]]
        glancing.bytes_at(*Texts.pack(parts), place, out)
        assert out.tolist() == [
            dict(enumerate(part * 2, -len(part))).get(place, 0) for part in parts
        ]

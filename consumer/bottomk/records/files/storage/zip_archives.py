"""The files inside a zip archive."""

import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath

from bottomk.errors import BottomkError, DataError
from bottomk.records.files.storage.folders import is_passed_over, passed_over_note
from bottomk.records.files.storage.source import Source

# The second is an archive with no files.
ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
# Documents that are zip archives, by a file that each holds.
_DOCUMENTS = {
    "xl/workbook.xml": "an Excel workbook; save it as CSV",
    "xl/workbook.bin": "an Excel workbook; save it as CSV",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "[Content_Types].xml": "an Excel workbook or another Office document; save it as CSV",
    "content.xml": "an OpenDocument spreadsheet or text; save it as CSV",
    "Index/Document.iwa": "a Numbers spreadsheet or another iWork document; save it as CSV",
    "META-INF/MANIFEST.MF": "a Java archive",
}
_ENCRYPTED = 1
# The standard library bounds the output of one read only for these.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


def zip_members(source: Source, blocks: Iterable[bytes]) -> Iterator[tuple[str, Source]]:
    """Yields each file's name and bytes. Read them inside `damage_reported`."""
    with source.seekable(blocks) as file, damage_reported(), zipfile.ZipFile(file) as archive:
        for name, what in _DOCUMENTS.items():
            if name in archive.NameToInfo:
                raise DataError(f"is {what}")
        members = [each for each in archive.infolist() if _holds_data(each, source.notes)]
        if not members:
            raise DataError("is a zip archive with no file to read")
        if source.is_seekable:
            source.bytes_read = file.seek(0, 2)
        source.count_expanded(sum(member.file_size for member in members), "unpack it")
        for member in members:
            if member.flag_bits & _ENCRYPTED or member.compress_type not in _METHODS:
                how = "encrypted" if member.flag_bits & _ENCRYPTED else "not packed with deflate"
                raise DataError(f"holds {member.filename!r}, which is {how}; unpack it")
            with archive.open(member) as stream:
                yield member.filename, Source(stream, source)


@contextmanager
def damage_reported() -> Iterator[None]:
    try:
        yield
    except BottomkError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError) as error:
        raise DataError(f"the zip archive is damaged or cut short: {str(error)!r:.200}") from None


def _holds_data(member: zipfile.ZipInfo, notes: list[str]) -> bool:
    names = [name for name in PurePosixPath(member.filename).parts if name != ".."]
    if not (passed_over := next(filter(is_passed_over, names), None)):
        return not member.filename.endswith("/")
    if note := passed_over_note(passed_over):
        notes.append(type(note)(f"{passed_over}: {note}"))
    return False

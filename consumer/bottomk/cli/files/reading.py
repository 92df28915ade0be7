"""A command's pass over its files, and what it says about them on stderr."""

import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from bottomk.cli.files.progress import progress_bar
from bottomk.errors import ConfigError, DataError
from bottomk.printable import printable
from bottomk.records.batch import Note
from bottomk.records.files.folders import find_files
from bottomk.records.files.reader import Chunk, display_name
from bottomk.records.formats.recognition import advice_for, nearly_all
from bottomk.records.paths import ROOT
from bottomk.records.times.spellings import asks_for_order

# After so many records, a mistake that spoils them all is reported without reading on.
ENOUGH_RECORDS = 100_000
# A folder may hold thousands of files that are alike.
_FILES_PER_NOTE = 3

Say = Callable[[str], None]


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def _say_note(path: str, note: Note, say: Say) -> None:
    say(f"{'Warning' if note.is_warning else 'Note'}: {display_name(path)}: {note.text}")


def paths_from(arguments: Sequence[str], say: Say = say) -> list[str]:
    """Returns the files that a command's files, folders and globs stand for."""
    paths, notes = find_files(arguments)
    for path, note in notes.items():
        _say_note(path, note, say)
    return paths


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


@dataclass
class FileTotals:
    name: str
    format: str = ""
    read: int = 0
    # Records with no key.
    skipped: int = 0
    rejected: int = 0
    # Blank rows, titles and repeated headers.
    rows_skipped: int = 0
    first_bad: str = ""
    # Which other format the file looks like.
    advice: str = ""

    def add(self, chunk: Chunk, causes: Mapping[int, str], skipped: int) -> None:
        """`causes` holds the cause for each rejected row of the chunk."""
        self.format = chunk.format
        if chunk.likely_format and not self.advice:
            self.advice = advice_for(chunk.likely_format)
        self.read += _size(chunk)
        self.skipped += skipped
        self.rejected += len(causes)
        self.rows_skipped += chunk.skipped
        if doubtful := [row for row, cause in causes.items() if asks_for_order(cause)]:
            raise ConfigError(self._located(chunk, min(doubtful), causes))
        if causes and not self.first_bad:
            self.first_bad = self._located(chunk, min(causes), causes)

    def _located(self, chunk: Chunk, row: int, causes: Mapping[int, str]) -> str:
        return f"{self.name}: {chunk.place(row)}: {causes[row]}"

    def check(self) -> None:
        """Raise if the file has rejected records and no usable one."""
        if self.rejected and self.rejected + self.skipped == self.read:
            raise DataError(
                f"{self.first_bad}\n  Nothing is usable in {counted(self.read, 'record')} "
                f"read as {self.format}{self.advice and f', and {self.advice}'}."
            )


class Reading:
    """One pass over a command's files. While it is open, a terminal shows a progress bar."""

    def __init__(self, paths: Sequence[str], say: Say = say) -> None:
        self._say = say
        self._files: list[FileTotals] = []
        self._notes = Counter[Note]()
        self._bar = progress_bar(paths)

    def __enter__(self) -> Self:
        self._advance = self._bar.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.__exit__(None, None, None)

    def begin(self, path: str) -> FileTotals:
        """The caller adds each chunk to the totals, once it knows what became of the rows."""
        self._files.append(FileTotals(display_name(path)))
        self._path, self._done_bytes, self._said = path, 0, set[Note]()
        return self._files[-1]

    def reach(self, chunk: Chunk) -> Chunk:
        """Say the notes of the file's next chunk, and move the bar."""
        for note in chunk.notes:
            if note not in self._said:
                self._said.add(note)
                self._notes[note] += 1
                if self._notes[note] <= _FILES_PER_NOTE:
                    _say_note(self._path, note, self._say)
        self._advance(display_name(self._path), chunk.bytes_read - self._done_bytes)
        self._done_bytes = chunk.bytes_read
        return chunk

    def summarise(self, lateness: tuple[int, int] | None = None) -> None:
        """`lateness` is the numbers of late and of dropped records, if there are windows."""
        files, say = self._files, self._say
        formats = " and ".join(dict.fromkeys(file.format for file in files if file.format))
        source = files[0].name if len(files) == 1 else counted(len(files), "file")
        figures = [
            f"{sum(file.skipped for file in files):,} skipped (no key)",
            f"{sum(file.rejected for file in files):,} rejected",
            *(["{:,} late, {:,} dropped".format(*lateness)] if lateness else []),
        ]
        for note, number in self._notes.items():
            if number > _FILES_PER_NOTE:
                _say_note(counted(number - _FILES_PER_NOTE, "more file"), note, say)
        read = counted(sum(file.read for file in files), "record")
        say(f"Read {read} from {source}{formats and f' as {formats}'}: {', '.join(figures)}.")
        if rows := sum(file.rows_skipped for file in files):
            say(f"Skipped {counted(rows, 'row')} with no record (blank, title or repeated header).")
        if first_bad := next((file.first_bad for file in files if file.first_bad), None):
            say(f"First rejected: {first_bad}")
        for file in files:
            if file.advice and nearly_all(file.rejected, file.read):
                say(f"Warning: {file.name}: nearly every record was rejected, and {file.advice}.")


def _size(chunk: Chunk) -> int:
    """A u64 file is read in batches, but the summary counts each key as a record."""
    if chunk.format != "u64":
        return chunk.records.size
    arrays = chunk.records.columns[ROOT].arrays
    return arrays.items.size if arrays else 0

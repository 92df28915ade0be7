from dataclasses import dataclass, field

import pytest

from bottomk.records.files.reader import FileOptions, read_file
from tests.support.columns import field_paths


@dataclass
class Read:
    """The readable rows by line, and all else that a reader said."""

    rows: dict[int, tuple[str, ...]] = field(default_factory=dict)
    rejected: dict[int, str] = field(default_factory=dict)
    skipped: int = 0
    notes: str = ""

    @property
    def values(self):
        return list(self.rows.values())


@pytest.fixture
def read(tmp_path):
    def read(name, content, *fields, **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        fields, result = field_paths(*fields or ["@value"] * (not options.get("payloads"))), Read()
        for chunk in read_file(str(path), FileOptions(**options), fields):
            columns = [chunk.records.columns[name].texts.tolist() for name in fields]
            columns = columns or [chunk.payloads.tolist()]
            for row, (line, *cells) in enumerate(zip(chunk.lines.tolist(), *columns, strict=True)):
                if row in chunk.records.rejected:
                    result.rejected[line] = chunk.records.rejected[row]
                else:
                    # Records of a JSON array can share a line.
                    place = line if line not in result.rows else (line, len(result.rows))
                    result.rows[place] = tuple(cell.decode() for cell in cells)
            result.skipped += chunk.skipped
            result.notes += " ".join(note.text for note in chunk.notes)
        return result

    return read

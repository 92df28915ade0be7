"""Commands that read files, run in this process."""

import io
import json
import zipfile
from pathlib import Path

import fastavro
from click.testing import CliRunner, Result

from bottomk.cli.main import main


def invoke(*arguments: object, **settings: object) -> Result:
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **settings)


def written(path: Path, content: str | bytes) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def zipped(files: dict[str, str | bytes]) -> bytes:
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def avro_container(schema: object, records: list[object], codec: str = "null") -> bytes:
    file = io.BytesIO()
    fastavro.writer(file, schema, records, codec, sync_interval=500, sync_marker=b"sync" * 4)
    return file.getvalue()


def counts(*arguments: object, **settings: object) -> list[dict]:
    result = invoke("count", "--json", *arguments, **settings)
    assert result.exit_code == 0, result.stderr
    return list(map(json.loads, result.stdout.splitlines()))

"""Commands that read files, run in this process."""

import json
from pathlib import Path

from click.testing import CliRunner, Result

from bottomk.cli.main import main


def invoke(*arguments: object, **settings: object) -> Result:
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **settings)


def written(path: Path, content: str | bytes) -> Path:
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def counts(*arguments: object, **settings: object) -> list[dict]:
    result = invoke("count", "--json", *arguments, **settings)
    assert result.exit_code == 0, result.stderr
    return list(map(json.loads, result.stdout.splitlines()))

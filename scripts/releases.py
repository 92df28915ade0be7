"""Earlier releases, taken from this repository's history, to test upgrades and compare speed."""

import compileall
import shutil
from pathlib import Path

from scripts.broker import CACHE, made_once, run_tool

RELEASE_1, RELEASE_2 = "d195c33", "41f5d08"
_ROOT = Path(__file__).resolve().parents[1]


def release_variables(commit: str = RELEASE_1) -> dict[str, str]:
    """The environment in which `python -m bottomk` runs that release."""

    def export(into: Path) -> None:
        archive = into / "source.tar"
        run_tool(
            ["git", "-C", _ROOT, "archive", "--output", archive, commit, "consumer", "kernels"]
        )
        shutil.unpack_archive(archive, into)
        compileall.compile_dir(into, quiet=1)

    source = made_once(CACHE / f"release-{commit}", export)
    return {"PYTHONPATH": f"{source / 'consumer'}:{source / 'kernels'}"}

"""The study's page: Markdown, and the marked blocks that the study owns."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"
PAGE = "study.md"
_VERDICT = re.compile(r"^- \*\*(?:Held|Did not hold):.*", re.MULTILINE)


@dataclass(frozen=True)
class Page:
    directory: Path

    def write_block(self, name: str, text: str) -> None:
        start, end = f"<!-- study:{name} -->\n", f"<!-- /study:{name} -->"
        path = self.directory / PAGE
        before, _, rest = path.read_text("utf-8").partition(start)
        _, found, after = rest.partition(end)
        if not found:
            raise SystemExit(f"{path} has no block from {start.strip()} to {end}")
        path.write_text(f"{before}{start}{text}\n{end}{after}", "utf-8")

    def gather_verdicts(self) -> None:
        """Repeat each experiment's verdict in the list at the top."""
        self.write_block("verdicts", "")
        verdicts = _VERDICT.findall((self.directory / PAGE).read_text("utf-8"))
        self.write_block("verdicts", "\n".join(verdicts))

    def image(self, name: str, description: str) -> tuple[Path, str]:
        """Where to save a plot, and the Markdown that shows it."""
        (self.directory / "img").mkdir(exist_ok=True)
        return self.directory / "img" / f"{name}.png", f"![{description}](img/{name}.png)"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def verdict(held: bool, claim: str, evidence: str) -> str:
    return f"- **{'Held' if held else 'Did not hold'}:** {claim} ({evidence})."


def span(values: Collection[float], digits: int = 1) -> str:
    return " to ".join(dict.fromkeys(f"{end(values):.{digits}f}" for end in (min, max)))


def paragraphs(*texts: str) -> str:
    return "\n\n".join(texts)

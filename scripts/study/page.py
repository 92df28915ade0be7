"""The docs pages: Markdown, and the marked blocks that the study owns."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"
PAGES = ("study.md", "accuracy.md")
_VERDICT = re.compile(r"^- \*\*(?:Held|Did not hold):.*", re.MULTILINE)


@dataclass(frozen=True)
class Page:
    directory: Path

    def write_block(self, name: str, text: str) -> None:
        """Replace the block on whichever page has it."""
        start, end = f"<!-- study:{name} -->\n", f"<!-- /study:{name} -->"
        for path in (self.directory / page for page in PAGES):
            before, _, rest = path.read_text("utf-8").partition(start)
            _, found, after = rest.partition(end)
            if found:
                path.write_text(f"{before}{start}{text}\n{end}{after}", "utf-8")
                return
        raise SystemExit(f"{self.directory} has no block from {start.strip()} to {end}")

    def gather_verdicts(self) -> None:
        """Repeat the study's verdicts on the short page."""
        study = (self.directory / PAGES[0]).read_text("utf-8")
        self.write_block("verdicts", "\n".join(_VERDICT.findall(study)))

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

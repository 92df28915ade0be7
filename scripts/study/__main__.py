"""Run the study and write its tables and plots into the docs."""

import argparse
import shutil
import sys
import tempfile
import time
from pathlib import Path

from . import coverage, timing
from .page import DOCS, PAGE, Page

PARTS = {"coverage": coverage.STEPS, "timing": timing.STEPS}
STEPS = {**coverage.STEPS, **timing.STEPS}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m scripts.study",
        description=__doc__,
        epilog=" ".join(f"{part} is: {', '.join(steps)}." for part, steps in PARTS.items())
        + " Run timing on an idle machine.",
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="a part or a step; default: all")
    parser.add_argument(
        "--quick", action="store_true", help="try the script on small inputs; implies --copy"
    )
    parser.add_argument("--copy", action="store_true", help="write to a copy of the page")
    arguments = parser.parse_args()
    steps = [step for part in arguments.parts or PARTS for step in PARTS.get(part, [part])]
    if unknown := [step for step in steps if step not in STEPS]:
        parser.error(f"no part {unknown[0]!r}; choose from {', '.join([*PARTS, *STEPS])}")

    directory = DOCS
    if arguments.quick or arguments.copy:
        directory = Path(tempfile.mkdtemp(prefix="bottomk-study-"))
        shutil.copy(DOCS / PAGE, directory)
    page = Page(directory)
    for step in steps:
        started = time.process_time()
        text = STEPS[step](page, arguments.quick)
        print(text, end="\n\n", flush=True)
        page.write_block(step, text)
        page.gather_verdicts()
        print(f"{step}: {time.process_time() - started:.0f} CPU-seconds", file=sys.stderr)
    print(f"wrote {directory / PAGE}", file=sys.stderr)


if __name__ == "__main__":
    main()

"""The manual's examples run as shown, and its lists and links are whole."""

import doctest
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from jsonschema import validate

import bottomk
from bottomk.cli.main import main
from tests.support.operating import DOCS

README = DOCS.parent / "README.md"
PAGES = [README, *sorted(DOCS.glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def steps(language, text):
    """Each command, with its output where that is shown."""
    text = text.replace("\\\n", " ")
    if language == "console":
        return [step.split("\n", 1) for step in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]]
    is_ours = re.compile(r"(^|\| )bottomk |^\(umask").search
    return [(line, None) for line in text.splitlines() if language == "sh" and is_ours(line)]


@pytest.mark.slow
def test_the_commands_run_and_print_what_is_shown(kafka, tmp_path):
    shutil.copytree(DOCS / "examples", tmp_path, dirs_exist_ok=True)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment, ran = os.environ | {"PATH": path, "BOTTOMK_UNTIL_END": "1"}, 0
    # The guide comes first, since it fills the topic that the others read.
    for page in sorted(PAGES, key=lambda page: page.name != "guide.md"):
        for language, text in blocks(page):
            text = text.replace("localhost:9092", kafka.bootstrap)
            if language == "toml":
                (tmp_path / text.split()[1]).write_text(text)
            for command, shown in steps(language, text):
                done = subprocess.run(
                    command, shell=True, cwd=tmp_path, env=environment, capture_output=True
                )
                assert done.returncode == 0, (page.name, command, done.stderr)
                assert shown is None or done.stdout.decode().split() == shown.split(), command
                ran += 1
    assert ran > 15


@pytest.mark.parametrize("page", [page for page in PAGES if ">>> " in page.read_text()])
def test_the_python_examples(page):
    assert doctest.testfile(str(page), module_relative=False).failed == 0


def test_the_example_record_fits_the_schema():
    (text,) = (text for language, text in blocks(DOCS / "reference.md") if language == "json")
    validate(json.loads(text), json.loads((DOCS / "output.schema.json").read_text()))


def test_the_manual_has_every_command_worker_option_and_public_name():
    words = set(re.findall(r"`([\w-]+)", (DOCS / "reference.md").read_text()))
    options = {max(each.opts, key=len) for each in main.commands["run"].params}
    assert {*main.commands, *options} - words == set()
    assert set(bottomk.__all__) <= set(re.findall(r"`(\w+)", (DOCS / "python.md").read_text()))
    assert {word for word in words if word[:2] == "--"} - options == {"--json", "--save"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]

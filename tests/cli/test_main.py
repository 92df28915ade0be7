"""The command as a citizen of the shell: help, completion, colour, pipes and exit codes."""

import os
import pty
import re
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import click
import pytest

from bottomk import errors
from bottomk.cli.main import main
from bottomk_kernels.core.target import PATH_NAME
from scripts.rig import bottomk
from tests.support.operating import doc_table, tool

COMMAND = [sys.executable, "-m", "bottomk"]
HEAVY = {"confluent_kafka", "numba", "numpy", "prometheus_client", "rich", "scipy", "textual"}
SEED = "918273645546372819"


def command_paths(group: click.Group) -> Iterator[str]:
    for name, command in group.commands.items():
        yield name
        if isinstance(command, click.Group):
            yield from (f"{name} {rest}" for rest in command_paths(command))


def heavy_imports(done: subprocess.CompletedProcess[str]) -> set[str]:
    """Of a process that ran with PYTHONPROFILEIMPORTTIME."""
    imported = set(re.findall(r"\| +(\w+)", done.stderr))
    assert "click" in imported
    return imported & HEAVY


@pytest.mark.parametrize("path", list(command_paths(main)))
def test_help_has_an_example_and_loads_nothing_heavy(path: str) -> None:
    done = bottomk(*path.split(), "--help", env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert f"bottomk {path}" in done.stdout.partition("Example")[2]
    assert not heavy_imports(done)


def test_counting_a_small_file_loads_no_other_command_and_no_display_library(
    tmp_path: Path,
) -> None:
    (tmp_path / "keys.txt").write_text("a\nb\n")
    shown = on_a_terminal("count", tmp_path / "keys.txt", PYTHONVERBOSE="1")
    imported = set(re.findall(r"import '([\w.]+)'", shown))
    assert {each for each in imported if ".commands." in each} == {"bottomk.cli.commands.count"}
    unwanted = {"confluent_kafka", "prometheus_client", "pyarrow", "rich", "textual"}
    assert not imported & {*unwanted, "bottomk.counting.query"}


def test_the_version_names_the_hash_path() -> None:
    shown = bottomk("--version").stdout
    assert re.fullmatch(rf"bottomk \d\S+, hash path: {re.escape(PATH_NAME)}\n", shown)


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("ru", "run"), ("run --metr", "--metrics"), ("run --log-format j", "json")],
)
def test_completion_loads_nothing_heavy(typed: str, offered: str) -> None:
    words = {"COMP_WORDS": f"bottomk {typed}", "COMP_CWORD": str(len(typed.split()))}
    done = bottomk(
        env=words | {"_BOTTOMK_COMPLETE": "bash_complete", "PYTHONPROFILEIMPORTTIME": "1"}
    )
    assert done.stdout == f"plain,{offered}\n"
    assert not heavy_imports(done)


def test_the_documented_line_completes_in_bash() -> None:
    line = dict(row[:2] for row in doc_table("monitoring.md", "In a shell"))["bash"]
    press_tab = (
        'COMP_WORDS=(bottomk si) COMP_CWORD=1; _bottomk_completion bottomk; echo "$COMPREPLY"'
    )
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = [tool("bash"), "-c", f"{line}; {press_tab}"]
    assert subprocess.check_output(command, env=os.environ | path) == b"size\n"


def on_a_terminal(*arguments: object, **variables: str) -> str:
    ours, theirs = pty.openpty()
    env = {k: v for k, v in os.environ.items() if "COLOR" not in k} | {"TERM": "xterm", **variables}
    shown = b""
    with subprocess.Popen([*COMMAND, *arguments], stdout=theirs, stderr=theirs, env=env):
        os.close(theirs)
        # Linux ends a terminal's output with an error.
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    return shown.decode()


def test_no_color(tmp_path: Path) -> None:
    (tmp_path / "keys.txt").write_text("a\nb\n" * 50_000)
    colour = re.compile(r"\x1b\[(\d+;)*[349]\d[;m]")
    assert colour.search(on_a_terminal("count", tmp_path / "keys.txt"))
    plain = on_a_terminal("count", tmp_path / "keys.txt", NO_COLOR="1")
    assert "exact" in plain
    assert not colour.search(plain)


@pytest.mark.parametrize("arguments", [["size"], ["count", "-"], ["count", "-", "--json"], ["-h"]])
def test_a_closed_pipe_is_a_quiet_end(arguments: list[str]) -> None:
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(COMMAND + arguments, input=b"a\n", stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    complaints = [line for line in done.stderr.splitlines() if not line.startswith(b"Read 1 ")]
    assert (done.returncode, complaints) == (0, [])


def test_the_exit_codes_are_those_in_the_docs() -> None:
    raised = {each.exit_code for each in vars(errors).values() if hasattr(each, "exit_code")}
    assert {int(row[0]) for row in doc_table("monitoring.md", "Exit codes")} == raised | {0, 130}


def ended_by(exception: str) -> subprocess.CompletedProcess[str]:
    program = f"""
from bottomk.cli.main import main
from bottomk.errors import *
@main.command()
def fail():
    raise {exception}
main(["fail"])
"""
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)


@pytest.mark.parametrize(
    ("kind", "code"),
    [
        ("OSError", 1),
        ("ConfigError", 2),
        ("DataError", 3),
        ("BrokerError", 4),
        ("LossError", 5),
        ("LimitError", 6),
    ],
)
def test_an_error_is_one_line_and_its_code(kind: str, code: int) -> None:
    done = ended_by(f"{kind}('the cause')")
    (line,) = done.stderr.splitlines()
    assert line.startswith("Error: the cause")
    assert (done.returncode, done.stdout) == (code, "")


def test_a_bug_keeps_its_traceback() -> None:
    done = ended_by("KeyError('k')")
    assert done.returncode == 1
    assert done.stderr.startswith("Error: this is a bug in bottomk: KeyError: 'k'\n  Traceback")


def test_ctrl_c_is_a_quiet_end(tmp_path: Path) -> None:
    os.mkfifo(tmp_path / "seed")
    command = [*COMMAND, "count", "-", "--seed-file", tmp_path / "seed"]
    # A shell starts a background job with the signal ignored, which a child would inherit.
    restore = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, stderr=subprocess.PIPE, preexec_fn=restore) as process:
        # Opening returns once the command is there to read.
        with (tmp_path / "seed").open("w"):
            process.send_signal(signal.SIGINT)
        assert (process.communicate()[1], process.returncode) == (b"", 130)


def test_the_seed_comes_from_a_variable_or_a_file(tmp_path: Path) -> None:
    (tmp_path / "seed").write_text(f"{int(SEED):#x}\r\n")
    count, keys = ["count", "-", "--k", 64], "\n".join(map(str, range(10_000)))
    from_file = bottomk(*count, "--seed-file", tmp_path / "seed", stdin=keys).stdout
    assert from_file == bottomk(*count, stdin=keys, env={"BOTTOMK_SEED": SEED}).stdout
    assert from_file != bottomk(*count, stdin=keys).stdout


@pytest.mark.parametrize(
    "arguments",
    [
        ["--seed", f"{SEED}x"],
        ["--seed", SEED * 9],
        ["--seed-file", SEED],
        [f"--sede={SEED}"],
        ["--seed=", SEED],
        ["-X", "sasl.password", SEED],
        f"seed = {SEED}x",
        f"seed = [{SEED}]",
        f'seed = "{SEED}',
        f"seed_file = {SEED}",
        f"sede = {SEED}",
        f"[counters.a]\nseed = {SEED}",
        f"[kafka]\nsasl.password = a{SEED}",
    ],
)
def test_a_secret_given_wrongly_is_not_repeated(arguments: list[str] | str, tmp_path: Path) -> None:
    if isinstance(arguments, str):
        (tmp_path / "app.toml").write_text(arguments)
        arguments = ["--config", str(tmp_path / "app.toml")]
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = "{}:{}".format(*reserved.getsockname())
        done = bottomk("run", "-b", address, "--topic", "in", "--output", "out", *arguments)
    assert done.returncode == 2
    assert SEED not in done.stdout + done.stderr

"""What reaches stderr. Logging is set up for a whole process, so each test starts one."""

import json
import os
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import pytest

from scripts.rig import App, bottomk

RUN = ["run", "--topic", "in", "--output", "out"]
PREAMBLE = """
import logging, warnings
from bottomk.cli.display.logs import keep_secret, start_logging
log = logging.getLogger("bottomk.part")
"""


def logged(style: str, code: str) -> list[str]:
    program = f"{PREAMBLE}start_logging({style!r})\n{code}"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    return done.stderr.decode().splitlines()


@pytest.mark.parametrize("style", ["text", "json"])
@pytest.mark.parametrize("level", ["warning", "error"])
def test_a_record_cannot_forge_a_line_or_move_the_cursor(style: str, level: str) -> None:
    (line,) = logged(style, rf"log.{level}('bad %s', 'a\x1b[2J\x9b\r\nError: \u202e\ud800z')")
    assert line.isprintable()
    assert "[2J" in line


@pytest.mark.parametrize("style", ["text", "json"])
def test_secrets_are_hidden_wherever_they_turn_up(style: str) -> None:
    code = r"""
secret = 'hun"ter\n' + '2'
keep_secret(secret)
log.warning('a%sb', secret, extra={'cause': secret})
log.error('failed', exc_info=ValueError(secret))
logging.getLogger('library').warning(secret)
warnings.warn(secret)
"""
    text = "\n".join(logged(style, code))
    assert "hun" not in text
    assert text.count("[secret]") == (5 if style == "json" else 4)


def test_a_short_secret_is_not_cut_out_of_other_words() -> None:
    (line,) = logged("text", "keep_secret('rest'); log.info('restored with rest')")
    assert line.endswith("restored with [secret]")


def test_what_libraries_say_is_json_too() -> None:
    lines = logged("json", "warnings.warn('old'); logging.getLogger('library').error('down')")
    assert [json.loads(line)["level"] for line in lines] == ["warning", "error"]


def test_work_goes_on_when_the_log_has_no_reader() -> None:
    reader, writer = os.pipe()
    os.close(reader)
    program = f"{PREAMBLE}start_logging('text'); log.info('one'); log.info('two'); print('done')"
    done = subprocess.run([sys.executable, "-c", program], stdout=subprocess.PIPE, stderr=writer)
    os.close(writer)
    assert (done.returncode, done.stdout) == (0, b"done\n")


def test_every_line_of_a_run_is_json(app: App) -> None:
    app.send([{"user": 1}, b"{"])
    log = app.run("--key", "user", "--log-format", "json")
    lines = [json.loads(line) for line in log.splitlines()]
    assert all(datetime.fromisoformat(line["time"]).tzinfo == UTC for line in lines)
    by_event = {line.get("event"): line for line in lines}
    assert {"restored", "finished"} <= by_event.keys()
    assert by_event["rejected"].items() >= {"level": "warning", "topic": app.topic}.items()
    assert f"assigned {app.topic}[0,1,2,3]" in (line["message"] for line in lines)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (RUN, "-b HOST:PORT"),
        (["run"], "--topic"),
        ([*RUN, "--no-such"], "--no-such"),
        ([*RUN, "--config", "absent.toml"], "absent.toml"),
    ],
)
def test_errors_are_json_too(arguments: list[str], cause: str) -> None:
    for done in (
        bottomk(*arguments, "--log-format", "json"),
        bottomk(*arguments, "--log-format=json", env={"BOTTOMK_LOG_FORMAT": "text"}),
        bottomk(*arguments, env={"BOTTOMK_LOG_FORMAT": "json"}),
    ):
        line = json.loads(done.stderr)
        assert (line["level"], line["exit_code"], done.returncode) == ("error", 2, 2)
        assert cause in line["message"]


def test_the_format_can_come_from_the_config(tmp_path: Path) -> None:
    (tmp_path / "app.toml").write_text('log_format = "json"')
    assert json.loads(bottomk("run", "--config", tmp_path / "app.toml").stderr)["exit_code"] == 2

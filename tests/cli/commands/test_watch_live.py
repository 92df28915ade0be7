"""`watch` in a pseudo-terminal, on a real broker."""

import subprocess

import pytest

from scripts.rig import App
from tests.support.terminal import Terminal

CONFIG = """
key = "user"
k = 256
counters.shops.group_by = "shop"
[overlaps.both]
a = "shops"
a_group.shop = "s03"
b_group.shop = "s11"
"""
DOWN, END, ESCAPE, LEAVES_FULL_SCREEN = "\x1b[B", "\x1b[F", "\x1b", b"\x1b[?1049l"


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("watch") / "app.toml"
    path.write_text(CONFIG)
    return path


@pytest.fixture(scope="module")
def shops(kafka, config):
    """Shop n has n + 1 users, and the shop `[b]ig` has too many to count exactly."""
    app = App(kafka, 1)
    app.send({"user": user, "shop": f"s{n:02}"} for n in range(60) for user in range(n + 1))
    app.send({"user": user, "shop": "[b]ig"} for user in range(5000))
    app.run("--config", config)
    return app


def watching(app, *options, **settings):
    return Terminal("watch", "-b", app.kafka.bootstrap, "--topic", app.output, *options, **settings)


def first_label(terminal):
    return terminal.screen.display[3].split()[:1]


def test_a_session(shops, config):
    with watching(shops) as terminal:
        terminal.wait_for("shops [b]ig", "s59 60 exact", "lag 0", "q Quit", "░░░", "━━━")
        assert "s00" not in terminal.text
        terminal.press(DOWN)
        terminal.wait_for("shops s59 60, exact")
        terminal.press(END)
        terminal.wait_for("s00 1 exact", "share of a share of b", "4 exact 100.0% 33.3% 0.3333")

        terminal.press("r")
        terminal.wait_until(lambda: first_label(terminal) == ["s00"])
        terminal.press("sr")
        terminal.wait_until(lambda: first_label(terminal) == ["s59"])

        terminal.press("/")
        terminal.wait_for("Filter by")
        terminal.press("S4\r")
        terminal.wait_for("10 of 61 groups", "shops s49 50, exact")
        shops.send([{"user": "new", "shop": "s49"}])
        shops.run("--config", config)
        terminal.wait_for("shops s49 51, exact")
        terminal.press(ESCAPE)
        terminal.wait_for("s59 60 exact")

        terminal.resize(32, 7)
        terminal.wait_for("s59 60 exact", "q Quit")
        terminal.press("\t")
        terminal.wait_for("in both of a of b", "4 100.0% 33.3%")
        terminal.press("q")
        assert terminal.exit_code() == 0
        assert LEAVES_FULL_SCREEN in terminal.written


def test_top_and_ctrl_c_with_stderr_elsewhere(shops):
    with watching(shops, "--top", 2, stderr=subprocess.DEVNULL) as terminal:
        terminal.wait_for("2 of 61 groups", "q Quit")
        terminal.press("\x03")
        assert terminal.exit_code() == 0


def test_once_prints_and_ends(shops):
    with watching(shops, "--once") as terminal:
        assert terminal.exit_code() == 0
        assert "10 of 61 groups" in terminal.text
        assert LEAVES_FULL_SCREEN not in terminal.written

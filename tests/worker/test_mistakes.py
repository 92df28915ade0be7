"""A mistake gets a short message with the remedy."""

import pytest

from scripts.broker import HOST, free_ports
from scripts.rig import bottomk, wait_for
from tests.support.streams import USER, users


def refusal(done, exit_code):
    assert done.returncode == exit_code, done.stderr
    assert "Traceback" not in done.stderr
    return done.stderr.splitlines()[-1]


@pytest.mark.slow
def test_an_unreachable_broker():
    address = f"{HOST}:{free_ports(1)[0]}"
    done = bottomk("run", "-b", address, "--topic", "in", "--output", "out")
    assert refusal(done, 4).startswith(f"Error: cannot reach Kafka at {address}")
    assert len(done.stderr.splitlines()) == 1


def test_a_missing_topic(app):
    assert f"did you mean {app.topic!r}" in refusal(app.attempt("--topic", app.topic[:-1]), 2)


def test_an_output_topic_that_is_an_input(app):
    assert "is also an input" in refusal(app.attempt("--output", app.topic), 2)


def test_a_key_that_no_record_has_can_be_corrected(app):
    app.send(users(100, land="DK"))
    message = refusal(app.attempt("--key", "usr"), 2)
    assert all(word in message for word in ("usr", "user", "land"))
    app.run(*USER)
    assert app.estimate() == 100


@pytest.mark.slow
def test_other_settings_under_the_same_app_id(app):
    app.send(users(10, land="DK"))
    app.run(*USER)
    for options, cause in [
        (["--key", "land"], "key = land (was user)"),
        ([*USER, "--seed", 987654], "another seed"),
        ([*USER, "--normalize", "lower"], "normalize = lower (was none)"),
        ([*USER, "--k", 100], "k = 100"),
        ([*USER, "--format", "connect"], "another format"),
    ]:
        message = refusal(app.attempt(*options), 2)
        assert (cause in message, "--app-id" in message) == (True, True), message
    app.run(*USER)
    assert app.estimate() == 10


def test_a_worker_that_disagrees_cannot_join_a_running_app(app):
    with app.start(*USER) as worker:
        worker.await_log("assigned")
        assert "another seed" in refusal(app.attempt(*USER, "--seed", 1), 2)
        app.send(users(10))
        wait_for(lambda: app.estimate() == 10, "the count")


@pytest.mark.parametrize("policy", ["delete", "compact,delete"])
def test_a_state_topic_that_would_expire(app, kafka, policy):
    kafka.cluster.ensure(app.state_topic, 4, {"cleanup.policy": policy})
    assert "Set cleanup.policy=compact" in refusal(app.attempt(*USER), 2)


@pytest.mark.slow
def test_reset_asks_first_and_refuses_while_workers_run(app, kafka):
    reset = ["reset", "-b", kafka.bootstrap, "--app-id", app.id]
    app.send(users(10, land="DK"))
    with app.start(*USER) as worker:
        wait_for(lambda: app.estimate() == 10, "the count")
        assert "1 running worker" in refusal(bottomk(*reset, "--yes"), 2)
        assert worker.stop() == 0
    assert bottomk(*reset, stdin="n\n").returncode == 1
    assert app.committed() == 10
    assert bottomk(*reset, stdin="y\n").returncode == 0
    wait_for(lambda: not kafka.cluster.describe([app.state_topic]), "the deletion")
    app.run("--key", "land")
    assert (app.estimate(), app.status()["read"]) == (1, 10)


@pytest.mark.parametrize("records", [3, 500])
def test_a_topic_in_another_format_is_recognised(app, records):
    app.send([b"1,DK"] * records)
    assert app.run(*USER).count("--format csv") == 1

"""Topic rules like those of managed services, which the test broker applies by a topic's name."""

import numpy as np
import pytest

from scripts.rig import App, Record
from tests.support.streams import USER, users


@pytest.mark.parametrize("service", ["cloud", "serverless"])
def test_an_app_starts_with_no_hand_made_topic(kafka, service):
    app = App(kafka, 1, prefix=service)
    app.send([*users(10), b"broken"])
    log = app.run(*USER, "--dead-letter", f"{app.id}-dead")
    assert "It goes without segment.bytes=4194304" in log
    assert "It goes without max.message.bytes" in log
    assert (app.estimate(), len(list(kafka.read(f"{app.id}-dead")))) == (10, 1)
    for topic in (app.state_topic, app.output):
        assert kafka.cluster.topic_setting(topic, "cleanup.policy") == "compact"


@pytest.mark.slow
def test_a_dead_letter_too_large_for_its_topic_is_cut_and_says_so(kafka):
    app, dead = App(kafka, 1), kafka.new_topic(1, {"max.message.bytes": "1000"})
    large = b"\xff" + np.random.default_rng(0).bytes(4999)
    bulky = Record(b"{", b"k" * 3000, headers=[("trace", large)])
    app.send([*users(8), large, *[b"small"] * 40, bulky])
    app.run(*USER, "--dead-letter", dead)
    letters = {int(dict(each.headers())["bottomk.offset"]): each for each in kafka.read(dead)}
    assert (sorted(letters), app.committed()) == (list(range(8, 50)), 50)
    cut = {at: dict(each.headers()).get("bottomk.truncated") for at, each in letters.items()}
    assert cut == dict.fromkeys(letters) | {8: b"5000", 49: b"1"}
    assert len(letters[8].value()) > 250
    assert large.startswith(letters[8].value())


def test_an_output_topic_that_takes_only_small_batches(app, kafka):
    kafka.cluster.ensure(app.output, 2, {"cleanup.policy": "compact", "max.message.bytes": "2000"})
    app.send(users(3000))
    app.run(*USER, "--group-by", "user")
    assert [each["estimate"] for each in app.results()] == [1] * 3000


def test_an_output_topic_too_small_for_one_record_is_an_error(app, kafka):
    kafka.cluster.ensure(app.output, 1, {"max.message.bytes": "100"})
    done = app.attempt(*USER)
    assert (done.returncode, "raise the topic's max.message.bytes" in done.stderr) == (4, True)

"""Questions to saved files, and to an app's state topic."""

import os

import pytest

from scripts.rig import wait_for
from tests.support.file_commands import counts, invoke
from tests.support.queries import query, save

DAILY = ["--key", "user", "--group-by", "land", "--window", "1d", "--time-field", "day"]
# Each day, ten users in DK and five in SE; one of each is replaced daily. Users 8 on travel.
EVENTS = [
    {"user": day + user, "land": land, "day": f"2025-03-{1 + day:02d}"}
    for day in range(7)
    for land, users in (("DK", range(10)), ("SE", range(8, 13)))
    for user in users
]


@pytest.fixture
def week(tmp_path):
    return save(tmp_path / "week.bk", EVENTS, *DAILY)


def estimates(records):
    return [record["estimate"] for record in records]


def sizes(records):
    return [records[0][part]["estimate"] for part in ("only_a", "intersection", "only_b")]


def test_the_list_is_what_count_printed(week):
    def timeless(records):
        return [record | {"emitted_at": None} for record in records]

    assert timeless(query("list", week)) == timeless(counts(week.with_suffix(".jsonl"), *DAILY))
    assert estimates(query("list", week, "--group", "land=SE", "--from", "2025-03-06")) == [5, 5]


def test_unions_over_time_and_groups(week):
    (everyone,) = query("union", week)
    assert everyone["estimate"] == 19
    assert everyone["window"] == {"start": "2025-03-01T00:00:00Z", "end": "2025-03-08T00:00:00Z"}
    assert estimates(query("union", week, "--by", "land")) == [16, 11]
    days = ["--from", "2025-03-02", "--to", "2025-03-04"]
    assert estimates(query("union", week, *days, "--group", "land=DK")) == [11]


def test_overlaps_of_groups_and_of_periods(week):
    assert sizes(query("overlap", week, "--group", "land=DK", "--b-group", "land=SE")) == [8, 8, 3]
    assert sizes(query("overlap", week, "--to", "2025-03-02", "--b-from", "2025-03-07")) == [
        6,
        7,
        6,
    ]


def test_two_sites_compare_audiences_without_the_seed(tmp_path):
    ours = save(tmp_path / "ours.bk", range(60_000), "--seed", 77, "--k", 4096)
    theirs = save(tmp_path / "theirs.bk", range(40_000, 90_000), "--seed", 77, "--k", 2048)
    both = query("overlap", ours, "--b-file", theirs)[0]["intersection"]
    assert both["lower"] < 20_000 < both["upper"]
    whole = save(tmp_path / "whole.bk", range(90_000), "--seed", 77, "--k", 2048)
    assert estimates(query("union", ours, theirs)) == estimates(query("union", whole))


def test_a_union_can_be_saved_and_asked_again(week, tmp_path):
    query("union", week, "--by", "land", "--save", tmp_path / "total.bk")
    assert estimates(query("list", tmp_path / "total.bk")) == [16, 11]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["union", "--group", "lnd=DK"], "did you mean 'land'"),
        (["union", "--group", "DK"], "FIELD=VALUE"),
        (["union", "--counter", "distnct"], "did you mean 'distinct'"),
        (["union", "--from", "2025-03-02T12:00Z"], "lies inside a cell"),
        (["union", "--from", "March"], "is not a time"),
        (["union", "--from", "2025-03-03", "--to", "2025-03-02"], "is empty"),
        (["overlap"], "say what to compare with"),
        (["list", "--app-id", "some"], "either saved files, or an app"),
    ],
)
def test_a_wrong_question(week, arguments, message):
    result = invoke("query", *arguments, week)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--seed", 1], "different seeds"), (["--sketch", "threshold"], "differ in sketch")],
)
def test_files_that_do_not_go_together(week, tmp_path, options, message):
    other = save(tmp_path / "other.bk", EVENTS, *DAILY, *options)
    for arguments in ["union", week, other], ["overlap", week, "--b-file", other]:
        assert message in invoke("query", *arguments).stderr


def test_a_save_that_fails_leaves_the_old_file(week, monkeypatch):
    def full_disk(_descriptor):
        raise OSError(28, "No space left on device")

    before = {path: path.read_bytes() for path in week.parent.iterdir()}
    monkeypatch.setattr(os, "fsync", full_disk)
    result = invoke("count", week.with_suffix(".jsonl"), "--key", "land", "--save", week)
    assert (result.exit_code, "No space left" in result.stderr) == (3, True)
    assert {path: path.read_bytes() for path in week.parent.iterdir()} == before


def test_a_running_app_answers_and_is_not_disturbed(app, week):
    source = ["-b", app.kafka.bootstrap, "--app-id", app.id]
    app.send(EVENTS)
    with app.start(*DAILY) as worker:
        wait_for(lambda: app.status().get("read") == len(EVENTS), "all records")
        assert estimates(query("union", *source, "--by", "land")) == [16, 11]
        assert sizes(query("overlap", *source, "--b-file", week)) == [0, 19, 0]
        assert "revoked" not in worker.log


def test_a_range_that_has_partly_expired_is_refused(app):
    source = ["-b", app.kafka.bootstrap, "--app-id", app.id]
    app.send(EVENTS)
    app.run(*DAILY, "--retain", "2d")
    refused = invoke("query", "union", *source, "--from", "2025-03-01")
    assert (refused.exit_code, "no longer kept" in refused.stderr) == (2, True)
    assert estimates(query("union", *source, "--from", "2025-03-05")) == [15]


def test_the_app_is_found_from_its_output_topic(app, week, monkeypatch):
    app.id = f"bottomk-{app.output}"
    app.send(EVENTS)
    app.run(*DAILY)
    assert estimates(query("union", "-b", app.kafka.bootstrap, "--output", app.output)) == [19]
    monkeypatch.setenv("BOTTOMK_OUTPUT", app.output)
    assert estimates(query("union", week, "--group", "land=SE")) == [11]

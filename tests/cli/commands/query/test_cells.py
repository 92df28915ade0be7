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


def test_an_overlap_says_what_each_side_selects(tmp_path):
    events = [{"user": 1, "type": "buy", "land": "DK"}, {"user": 1, "type": "view", "land": "SE"}]
    shop = save(tmp_path / "shop.bk", events, "--key=user", "--group-by=type", "--group-by=land")
    asked = ["overlap", shop, "--group", "type=buy", "--group", "land=DK", "--b-group", "land=SE"]
    result = invoke("query", *asked)
    assert result.stdout.splitlines()[-2:] == [
        "a: distinct, type=buy, land=DK",
        "b: distinct, land=SE",
    ]
    assert "add --b-group type=buy" in result.stderr
    (record,) = query(*asked)
    assert (record["b"]["groups"], record["intersection"]["estimate"]) == ({"land": ["SE"]}, 1)
    assert invoke("query", *asked, "--csv").stdout.endswith(',"distinct, land=SE"\n')
    assert invoke("query", *asked, "--b-group", "type=buy").stderr.count("--b-group") == 0


def test_one_mistyped_value_among_several_is_pointed_out(week):
    result = invoke("query", "union", week, "--group", "land=DK", "--group", "land=SW")
    assert "no cell that is selected has land=SW" in result.stderr


@pytest.mark.parametrize("question", [["list"], ["union", "--by=land"], ["retention", "--by=land"]])
def test_csv_with_no_rows_has_its_group_columns(week, question):
    (header,) = invoke("query", *question, week, "--group", "land=NO", "--csv").stdout.splitlines()
    assert header.startswith("name,window_start,window_end,land,")


def test_a_saved_file_of_any_version_is_replaced(tmp_path):
    for events in EVENTS[:1], EVENTS:
        path = save(tmp_path / "week.bk", events, *DAILY, "--window-offset", "6h")
    assert estimates(query("union", path)) == [19]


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


@pytest.mark.slow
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


def test_a_workers_file_names_the_app(app, week, tmp_path):
    config, before = tmp_path / "app.toml", week.read_bytes()
    names = {"bootstrap": app.kafka.bootstrap, "output": app.output, "app_id": app.id}
    names |= {"key": "user", "save": str(week)}
    config.write_text("".join(f"{name} = '{value}'\n" for name, value in names.items()))
    app.send(EVENTS[:12])
    app.run("--config", config)
    assert estimates(query("union", "--config", config)) == [10]
    assert estimates(query("union", "--config", config, week)) == [19]
    assert week.read_bytes() == before


def test_the_app_is_found_from_its_output_topic(app, week, monkeypatch):
    app.id = f"bottomk-{app.output}"
    app.send(EVENTS)
    app.run(*DAILY)
    assert estimates(query("union", "-b", app.kafka.bootstrap, "--output", app.output)) == [19]
    monkeypatch.setenv("BOTTOMK_OUTPUT", app.output)
    assert estimates(query("union", week, "--group", "land=SE")) == [11]

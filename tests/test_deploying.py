"""What can be shown of the examples in docs/deploying.md without a cluster or a database server."""

import json
import re
import runpy
import sqlite3
import tomllib
from contextlib import closing

import pytest
from kubernetes_validate import validate
from ruamel.yaml import YAML

from bottomk.cli.main import main
from bottomk.cli.options.counter import plan_from
from bottomk.counting.results.batches import record_key
from tests.support.operating import DOCS

RESOURCES = list(YAML(typ="safe").load_all(DOCS / "examples" / "kubernetes.yaml"))
(CONFIG,) = (each["data"]["app.toml"] for each in RESOURCES if each["kind"] == "ConfigMap")
PODS = [each["spec"]["template"]["spec"] for each in RESOURCES if "apps/" in each["apiVersion"]]
RECIPE = runpy.run_path(str(DOCS / "examples" / "results_to_sql.py"))


@pytest.mark.parametrize("resource", RESOURCES, ids=lambda each: each["kind"])
def test_each_resource_follows_the_kubernetes_schema(resource):
    validate(resource, "1.33", strict=True)


@pytest.mark.parametrize("pod", PODS, ids=lambda pod: pod["containers"][0]["name"])
def test_a_pod_agrees_with_its_options(pod, tmp_path):
    (container,) = pod["containers"]
    (tmp_path / "app.toml").write_text(CONFIG)
    name, *words = (each.replace("/etc/bottomk/", f"{tmp_path}/") for each in container["args"])
    root = main.make_context("bottomk", [name])
    with main.commands[name].make_context(name, words, root) as context:
        given = context.params
        if name == "run":
            assert plan_from(given).counters[0].name in tomllib.loads(CONFIG)["counters"]
    limit_bytes = int(container["resources"]["limits"]["memory"].removesuffix("M")) * 10**6
    assert 550e6 <= limit_bytes - given["memory"] <= 650e6
    (port,) = container["ports"]
    assert (given.get("metrics") or given["listen"]) == f"0.0.0.0:{port['containerPort']}"
    probes = [container[f"{each}Probe"]["httpGet"] for each in ("liveness", "readiness")]
    assert probes == [{"path": path, "port": port["name"]} for path in ("/healthz", "/readyz")]
    writable = {each["mountPath"] for each in container["volumeMounts"] if "readOnly" not in each}
    assert container["securityContext"]["readOnlyRootFilesystem"]
    assert writable == {str(given["state_dir"]), "/tmp"}


def test_a_later_result_replaces_an_earlier_one_unless_only_that_is_final():
    page = (DOCS / "reference.md").read_text()
    example = json.loads(re.findall(r"^```json\n(.*?)^```", page, re.MULTILINE | re.DOTALL)[0])
    # SQLite takes the same statements, with its own placeholders.
    upsert = re.sub(r"%\((\w+)\)s", r":\1", RECIPE["UPSERT"])
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(RECIPE["TABLE"])

        def after(**changes):
            record = example | changes
            database.execute(upsert, RECIPE["row_of"](record_key(record), json.dumps(record)))
            return database.execute("SELECT count, final FROM results ORDER BY count").fetchall()

        assert after(estimate=1, final=False) == [(1, False)]
        assert after(estimate=2, final=False) == [(2, False)]
        assert after(estimate=3, final=True) == [(3, True)]
        assert after(estimate=2, final=False) == [(3, True)]
        assert after(estimate=3, final=True, revised={"estimate": 4}) == [(4, True)]
        assert after(estimate=9, final=False, group={"country": None}) == [(4, True), (9, False)]
    assert RECIPE["row_of"](b"key", None) is RECIPE["row_of"](b"key", '{"type":"status"}') is None

"""Backup, restore, backfill and describe, each with just the ACLs that the docs list."""

import pytest

from bottomk.app import names
from bottomk.app.resetting import reset
from scripts.rig import Kafka, wait_for
from tests.kafka.test_security import Acl, Tenant, acls_for, without
from tests.support.operating import doc_table

ACLS = [Acl(*row) for row in doc_table("backups.md", "ACLs")]


def of(command):
    return [acl for acl in ACLS if acl.purpose.split(",")[0] == command]


@pytest.fixture
def tenant(secure):
    as_admin = Kafka(secure.bootstrap, without(secure.admin_config, "bootstrap.servers"))
    tenant = Tenant(secure, as_admin)
    assert tenant.run(config=secure.admin_config).returncode == 0
    return tenant


def needs_each(tenant, acls, *arguments):
    """Grants what each refusal asks for, and the last attempt must succeed with all of them."""
    tenant.grant([acl._replace(operation="Describe") for acl in acls if acl.resource == "topic"])
    missing = [acl for acl in acls if (acl.operation, acl.resource) != ("Describe", "topic")]
    while missing:
        done = tenant.attempt(*arguments, "--app-id", tenant.app.id)
        assert done.returncode == 4, (missing, done.stderr)
        named = [
            acl
            for acl in missing
            if f"Allow {acl.operation} on" in done.stderr
            and f"{acl.resource} {tenant.names[acl.name]!r}" in done.stderr
        ]
        assert len(named) == 1, (missing, done.stderr)
        tenant.grant(named)
        missing.remove(named[0])
    done = tenant.attempt(*arguments, "--app-id", tenant.app.id)
    assert done.returncode == 0, done.stderr
    return done


def test_backup(tenant, tmp_path):
    needed, for_gaps = of("backup")
    backup = ["backup", "--save", tmp_path / "app.btm"]
    tenant.app.send([{"user": 3}])
    assert "without Read on the input" in needs_each(tenant, [needed], *backup).stderr
    tenant.grant([for_gaps])
    assert "without Read" not in needs_each(tenant, [], *backup).stderr


def test_restore(tenant, tmp_path):
    app, admin, file = tenant.app, tenant.secure.admin_config, tmp_path / "app.btm"
    tenant.attempt("backup", "--app-id", app.id, "--save", file, config=admin)
    reset(app.kafka.cluster, names.App(app.id))
    # It reads the input only where that is another topic, or has lost records.
    app.kafka.cluster.delete_topic(app.topic)
    wait_for(lambda: not app.kafka.cluster.describe([app.topic]), "the topic to go")
    app.kafka.cluster.ensure(app.topic, 1, {})
    app.send([{"user": 3}])
    needs_each(tenant, of("restore"), "restore", file)
    assert (tenant.run(config=admin).returncode, app.estimate()) == (0, 3)


def test_backfill(tenant):
    tenant.app.send([{"user": 3}])
    done = needs_each(tenant, of("backfill"), "backfill", "--from-topics")
    assert done.stdout == "distinct: keys for 1 cell\n"


def test_describe(tenant):
    assert "distinct" in needs_each(tenant, acls_for("describe"), "describe").stdout


def test_the_table_has_no_row_that_is_not_tested():
    assert of("backup") + of("restore") + of("backfill") == ACLS

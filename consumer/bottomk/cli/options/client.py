"""The options that say how to reach Kafka."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.display.logs import keep_secret
from bottomk.cli.options.config_file import config_tables, read_text
from bottomk.cli.options.declaring import option, repeatable, together
from bottomk.errors import ConfigError

if TYPE_CHECKING:
    from bottomk.kafka.settings import ClientSettings

_VARIABLE_PREFIX = "BOTTOMK_KAFKA_"
# Kubernetes describes each Service in variables, and one may be named bottomk-kafka or the like.
_SERVICE_LINK = re.compile(r"_(SERVICE_HOST|SERVICE_PORT(_.+)?|PORT(_\d+_(TCP|UDP|SCTP)(_.+)?)?)$")
_NAME = re.compile(r"[a-z][a-z0-9._-]*")
_SECRET_NAME = re.compile(
    r"password|passphrase|secret|token$|user\.info|key\.pem|jaas|oauthbearer\.config"
)

client_options = together(
    option("-b", "--bootstrap", metavar="HOST:PORT", help="Kafka brokers, separated by commas."),
    repeatable(
        "-X",
        "--property",
        "client_properties",
        separator=";",
        metavar="NAME=VALUE",
        help="A librdkafka setting. Repeatable. BOTTOMK_KAFKA_SASL_PASSWORD sets sasl.password.",
    ),
    option(
        "-F",
        "--properties-file",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
        help="File of such settings, one to a line, as kcat reads it.",
    ),
)


def settings_from(given: Mapping[str, Any]) -> "ClientSettings":
    """`given` holds a command's parameters, `client_options` among them. Later sources win."""
    from bottomk.kafka.settings import ClientSettings

    properties = dict(_from_file(given["properties_file"]))
    properties |= _from_table(config_tables().get("kafka", {}))
    properties |= {
        name.removeprefix(_VARIABLE_PREFIX).lower().replace("_", "."): value
        for name, value in os.environ.items()
        if name.startswith(_VARIABLE_PREFIX) and not _SERVICE_LINK.search(name)
    }
    properties |= (_split(text, "-X") for text in given["client_properties"])
    for name, value in properties.items():
        if _SECRET_NAME.search(name):
            keep_secret(value)
    listed = [properties.pop(name, None) for name in ("bootstrap.servers", "metadata.broker.list")]
    bootstrap = given["bootstrap"] or listed[0] or listed[1]
    if not bootstrap:
        raise ConfigError("say where Kafka is, with -b HOST:PORT")
    return ClientSettings(bootstrap, properties)


def _split(text: str, place: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    # Anything else may hold a secret, which the client would repeat as an unknown name.
    if not equals or not _NAME.fullmatch(name.strip()):
        raise ConfigError(
            f"{place}: a client setting is written NAME=VALUE, the name in lower case"
        )
    return name.strip(), value.strip()


def _from_file(path: Path | None) -> Iterator[tuple[str, str]]:
    for number, line in enumerate(read_text(path).splitlines() if path else (), 1):
        # Settings that begin with kcat are that program's own.
        if line.strip() and not line.lstrip().startswith(("#", "kcat.", "kafkacat.")):
            yield _split(line, f"{path}, line {number}")


def _from_table(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """TOML reads a dotted name that is not quoted as nested tables."""
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _from_table(value, f"{prefix}{name}.")
        else:
            yield prefix + name, str(value).lower() if isinstance(value, bool) else str(value)

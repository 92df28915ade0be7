"""Turns the user's Schema Registry settings into the client's, and keeps secrets out of the URL."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote, urlsplit

from bottomk.errors import ConfigError

CREDENTIALS = "basic.auth.user.info"
# The poll loop does the retrying, and has to stay responsive meanwhile.
_DEFAULTS = {"timeout": 3.0, "max.retries": 0}
_NUMBERS = (
    *_DEFAULTS,
    "cache.capacity",
    "cache.latest.ttl.sec",
    "retries.wait.ms",
    "retries.max.wait.ms",
)


def client_settings(given: Mapping[str, str]) -> dict[str, Any]:
    settings: dict[str, Any] = {**_DEFAULTS, **given}
    # Java's clients need this line, so properties files have it; here it is implied.
    if settings.get("basic.auth.credentials.source") in ("USER_INFO", "URL"):
        del settings["basic.auth.credentials.source"]
    for name in given.keys() & _NUMBERS:
        if not given[name].replace(".", "", 1).isdecimal():
            raise ConfigError(f"schema.registry.{name} must be a number")
        settings[name] = float(given[name])
    addresses = [_split(url.strip()) for url in given["url"].split(",")]
    settings["url"] = ",".join(url for url, _ in addresses)
    if credentials := addresses[0][1]:
        settings.setdefault(CREDENTIALS, credentials)
    return settings


def _split(url: str) -> tuple[str, str]:
    """Separates the URL from its user and password, which the HTTP client would log."""
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or "@" in parts.path or parts.query or parts.fragment:
        raise ConfigError(
            "--registry takes a URL such as http://localhost:8081; give a user and a password "
            f"with -X schema.registry.{CREDENTIALS}=USER:PASSWORD"
        )
    credentials, _, host = parts.netloc.rpartition("@")
    return parts._replace(netloc=host).geturl(), unquote(credentials)

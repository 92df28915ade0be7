"""Who may ask: where the server listens, its token, its certificate and the Host header."""

import hmac
import ipaddress
import re
import socket
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from bottomk.errors import ConfigError
from bottomk.worker.monitoring.endpoint import parse_address

_TOKEN = re.compile(r"[!-~]{16,1000}")
_HOST = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([^:]+))(?::[0-9]*)?")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


@dataclass(frozen=True)
class Access:
    # As it was given, and the address that it stands for.
    host: str
    address: str
    port: int
    token: str | None = field(repr=False)
    tls: ssl.SSLContext | None
    allows_export: bool

    @property
    def is_local(self) -> bool:
        return _is_loopback(self.address)

    def url(self, port: int) -> str:
        host = f"[{self.address}]" if ":" in self.address else self.address
        return f"http{'s' * bool(self.tls)}://{host}:{port}"

    def accepts_host(self, header: str) -> bool:
        """A web page can point its own name at 127.0.0.1, but cannot send ours."""
        match = _HOST.fullmatch(header.lower())
        name = (match[1] or match[2]) if match else ""
        return not self.is_local or name in ("localhost", self.host.lower()) or _is_loopback(name)

    def accepts_token(self, header: str) -> bool:
        scheme, _, given = header.partition(" ")
        return self.token is None or (
            scheme.lower() == "bearer"
            and hmac.compare_digest(given.strip().encode(errors="replace"), self.token.encode())
        )


def access_from(
    listen: str,
    token: str | None = None,
    no_token: bool = False,
    certificate: Path | None = None,
    key: Path | None = None,
    allows_export: bool = False,
) -> Access:
    try:
        host, port = parse_address(listen)
        found = [each[4][0] for each in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)]
    except ConfigError:
        raise ConfigError(f"--listen takes PORT or HOST:PORT, not {listen!r}") from None
    except (OSError, UnicodeError) as error:
        raise ConfigError(f"cannot listen on {listen}: {error}") from None
    if token is not None and no_token:
        raise ConfigError("give --token-file or --no-token, not both")
    if token is not None and not _TOKEN.fullmatch(token):
        raise ConfigError(
            "the token file must hold 16 to 1,000 ASCII characters and no spaces; make one with "
            "`openssl rand -hex 32`"
        )
    # IPv4 comes first, since that is what most clients try.
    address = str(min(found, key=lambda each: ":" in str(each)))
    if not (_is_loopback(address) or token or no_token):
        raise ConfigError(
            f"others can reach {listen}, so give --token-file, or --no-token to let anyone ask"
        )
    return Access(host, address, port, token, _tls(certificate, key), allows_export)


def _tls(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    def refuse_password() -> NoReturn:
        raise ConfigError("the key of --tls-key is encrypted; give one that is not")

    if certificate is None:
        if key:
            raise ConfigError("--tls-key needs --tls-cert")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, refuse_password)
    except OSError as error:
        raise ConfigError(
            f"cannot use {certificate} for TLS: {error}; give a certificate with --tls-cert and "
            "its key with --tls-key, both as PEM"
        ) from None
    return context

"""What a failed connection says about the settings. librdkafka tells most of it only as text."""

import re
from typing import NamedTuple

_STARTING = "or the broker is still starting"


class Diagnosis(NamedTuple):
    cause: str
    # False if a broker that is starting or stopping would give the same error.
    is_certain: bool = True


# The first that matches holds. Each line names its connection, as in sasl_ssl://host:port/1.
_SIGNS = {
    "not valid in current SASL state": Diagnosis(
        "the listener does not use SASL; check security.protocol and the port"
    ),
    "Unsupported SASL mechanism": Diagnosis(
        "the broker does not offer this SASL mechanism; check sasl.mechanism"
    ),
    "Failed to acquire SASL OAUTHBEARER token": Diagnosis(
        "no token came from the token endpoint; check sasl.oauthbearer.token.endpoint.url, "
        ".client.id, .client.secret and .scope"
    ),
    "invalid_token|insufficient_scope|OAUTHBEARER authentication failed|Access denied": Diagnosis(
        "the broker refused the token; check its issuer, audience and scope, or the IAM policy"
    ),
    "SASL.*[Aa]uthentication (error|fail)": Diagnosis(
        "the broker refused the user name or password; check the sasl.* settings"
    ),
    "certificate verify failed": Diagnosis(
        "the broker's certificate is not trusted, or is for another host; check ssl.ca.location"
    ),
    r"alert (\w+ certificate|certificate \w+|unknown ca)": Diagnosis(
        "the broker wants a client certificate that it trusts; check ssl.certificate.location "
        "and ssl.key.location"
    ),
    "PLAINTEXT broker listener": Diagnosis(
        f"the listener does not use TLS, {_STARTING}; check security.protocol", False
    ),
    "SSL handshake failed": Diagnosis("the TLS handshake failed; check the ssl.* settings", False),
    "(?<!sasl_)ssl://.*Disconnected.*state APIVERSION_QUERY": Diagnosis(
        f"the broker hung up: it may want a client certificate, {_STARTING}; check "
        "ssl.certificate.location",
        False,
    ),
    "^(?!.*ssl://).*Disconnected.*state APIVERSION_QUERY": Diagnosis(
        f"the broker hung up on plaintext: the listener expects TLS, {_STARTING}; set "
        "security.protocol to SSL or SASL_SSL",
        False,
    ),
    "^(?!.*sasl_).*Disconnected.*state UP": Diagnosis(
        "the broker hung up on a client that did not log in: the listener expects SASL; set "
        "security.protocol to SASL_SSL or SASL_PLAINTEXT",
        False,
    ),
}


def diagnose(failure: str) -> Diagnosis | None:
    for sign, found in _SIGNS.items():
        if re.search(sign, failure):
            return found._replace(cause=f"{found.cause} ({failure})")
    return None

"""Logins with a token: OAUTHBEARER through OpenID Connect, and IAM on Amazon MSK."""

import os
import re
from collections.abc import Mapping
from functools import partial
from importlib.util import find_spec
from typing import Any

from bottomk.errors import BrokerError, ConfigError

_MECHANISM_NAMES = ("sasl.mechanism", "sasl.mechanisms")
_MSK_IAM, _REGION = "AWS_MSK_IAM", "aws.region"
_MSK_HOST = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com")


def login_settings(bootstrap: str, properties: Mapping[str, str]) -> dict[str, Any]:
    """The properties as librdkafka takes them. Raises ConfigError if no token could be had."""
    mechanism = next(filter(None, map(properties.get, _MECHANISM_NAMES)), "").upper()
    if mechanism == _MSK_IAM:
        ours = (*_MECHANISM_NAMES, _REGION)
        return {
            "security.protocol": "SASL_SSL",
            **{name: value for name, value in properties.items() if name not in ours},
            "sasl.mechanism": "OAUTHBEARER",
            "oauth_cb": partial(_msk_token, _msk_region(bootstrap, properties)),
        }
    has_source = properties.get("sasl.oauthbearer.method", "").lower() == "oidc"
    is_unsecured = properties.get("enable.sasl.oauthbearer.unsecure.jwt", "").lower() == "true"
    if mechanism == "OAUTHBEARER" and not (has_source or is_unsecured):
        raise ConfigError(
            "sasl.mechanism=OAUTHBEARER needs a source of tokens. Set sasl.oauthbearer.method=oidc "
            "with sasl.oauthbearer.token.endpoint.url, .client.id and .client.secret; or for "
            f"Amazon MSK, set sasl.mechanism={_MSK_IAM}."
        )
    return dict(properties)


def _msk_region(bootstrap: str, properties: Mapping[str, str]) -> str:
    if find_spec("aws_msk_iam_sasl_signer") is None:
        raise ConfigError(
            f"sasl.mechanism={_MSK_IAM} needs an extra that is not installed; in a clone of "
            "bottomk, run: pip install '.[msk]'"
        )
    host = _MSK_HOST.search(bootstrap)
    variables = map(os.environ.get, ("AWS_REGION", "AWS_DEFAULT_REGION"))
    if region := next(filter(None, [properties.get(_REGION), host and host[1], *variables]), None):
        return region
    raise ConfigError(f"the broker's address names no AWS region; add -X {_REGION}=REGION")


def _msk_token(region: str, _config: str | None) -> tuple[str, float]:
    """A token from the usual AWS credentials, and when it expires."""
    from aws_msk_iam_sasl_signer import MSKAuthTokenProvider

    try:
        token, expiry_ms = MSKAuthTokenProvider.generate_auth_token(region)
    except Exception as error:
        raise BrokerError(
            f"cannot sign a login to Amazon MSK; check the AWS credentials ({error})"
        ) from None
    return token, expiry_ms / 1000

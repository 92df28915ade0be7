"""JSON for a caller that keeps many texts at once."""

from typing import Any

import orjson


def json_bytes(value: Any, **options: Any) -> bytes:
    """As `orjson.dumps`, whose result holds on to some 4 kB however short it is."""
    return bytes(memoryview(orjson.dumps(value, **options)))

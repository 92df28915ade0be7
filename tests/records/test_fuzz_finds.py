"""The fuzzer's starting inputs, and those on which it once found a fault."""

import pytest

from scripts.fuzz.targets import TARGETS

FINDS = {
    "expression": [b"coalesce(a[-2].A, concat(lower(b), ' ', trim(nfc(\"a\"))), 'it''s')"],
}


@pytest.mark.parser
@pytest.mark.parametrize(
    ("target", "data"),
    [
        (target, data)
        for target, (_, examples) in TARGETS.items()
        for data in (*examples, *FINDS.get(target, ()))
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_must_hold_for_any_bytes(target, data):
    check, _ = TARGETS[target]
    check(data)

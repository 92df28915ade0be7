"""Long checks on real brokers. The tests run a short form of most."""

from pathlib import Path

ROOT = Path(__file__).parents[2]


class CheckFailed(Exception):
    pass


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise CheckFailed(otherwise)

"""Long checks on real brokers. The tests run a short form of most."""


class CheckFailed(Exception):
    pass


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise CheckFailed(otherwise)

"""Long checks on a real broker. The tests run a short form of full-size and chaos."""


class CheckFailed(Exception):
    pass


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise CheckFailed(otherwise)

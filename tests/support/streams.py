"""The simplest events, for the tests in which the records are not the point."""

USER = ("--key", "user")


def users(*span, **fields):
    return [{"user": user, **fields} for user in range(*span)]

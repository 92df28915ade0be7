"""The inputs that several sections read, so that each is written only once."""

from .session import Session
from .traffic import Batches, Events


def minutes_of_events(session: Session) -> Events:
    """Five million events over about eight minutes."""
    return Events(session.size(5_000_000), per_second=session.size(10_000))


def hours_of_events(session: Session) -> Events:
    """Two million events over about three hours."""
    return Events(session.size(2_000_000), per_second=max(session.size(200), 1))


def ten_million_keys(session: Session) -> Batches:
    return Batches(session.size(10_000_000))


def hundred_million_keys(session: Session) -> Batches:
    return Batches(session.size(100_000_000))

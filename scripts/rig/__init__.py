"""Driving bottomk from outside, for the tests and the longer checks: topics, workers, results."""

from .app import App, Output
from .processes import Worker, bottomk, wait_for
from .topics import Kafka, Record

__all__ = ["App", "Kafka", "Output", "Record", "Worker", "bottomk", "wait_for"]

"""Moved."""

from bottomk.records.files.source import (
    FREE_EXPANSION_BYTES,
    MAX_EXPANSION,
    Source,
    expands_too_far,
)

__all__ = ["FREE_EXPANSION_BYTES", "MAX_EXPANSION", "Source", "expands_too_far"]

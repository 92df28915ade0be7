"""Moved."""

from bottomk.records.formats.rows.columns import find_places

__all__ = ["find_places"]

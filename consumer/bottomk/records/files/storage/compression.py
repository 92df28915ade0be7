"""Moved."""

from bottomk.records.formats.compression import BLOCK_BYTES, decompressed

__all__ = ["BLOCK_BYTES", "decompressed"]

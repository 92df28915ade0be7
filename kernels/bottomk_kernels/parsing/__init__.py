"""Kernels that find, read and compare the values in records.

It may import `sketching` and `core`.
"""

"""Kernels that turn texts into keys, hash the keys and keep the smallest hashes.

It may import `core`.
"""

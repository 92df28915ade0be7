"""Compiler support: how kernels are compiled and cached, and machine operations that numba lacks.

It may import no other kernels.
"""

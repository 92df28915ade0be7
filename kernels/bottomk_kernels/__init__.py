"""Numba kernels for bottomk: arrays in, arrays out. Not a public interface."""

"""The version of numba that compiles the kernels, and which path its CPU can run."""

from contextlib import suppress

import numba
from llvmlite import binding

# The versions whose private parts the tests have passed with.
IS_TRIED_NUMBA: bool = (0, 62) <= numba.version_info.short <= (0, 68)


def _features() -> set[str]:
    if numba.config.CPU_FEATURES is not None:
        return set(numba.config.CPU_FEATURES.split(","))
    # A named CPU without a feature list may be older than this one.
    if numba.config.ENABLE_AVX and not numba.config.CPU_NAME:
        with suppress(RuntimeError):
            return set(binding.get_host_cpu_features().flatten().split(","))
    return set()


HAS_VBMI: bool = {"+avx512vbmi", "+avx512bw", "+avx512dq"} <= _features()
HAS_VECTOR: bool = HAS_VBMI or "+avx2" in _features()
PATH_NAME = "vector (AVX-512 VBMI)" if HAS_VBMI else "vector (AVX2)" if HAS_VECTOR else "scalar"

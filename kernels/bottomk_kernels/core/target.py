"""Which path the CPU that numba compiles for can run."""

from numba.core import codegen, config

_features = config.CPU_FEATURES
if _features is None:
    # A named CPU without a feature list may be older than this one.
    _features = "" if config.CPU_NAME else codegen.get_host_cpu_features()

HAS_VBMI: bool = {"+avx512vbmi", "+avx512bw", "+avx512dq"} <= set(_features.split(","))
HAS_VECTOR: bool = HAS_VBMI or "+avx2" in _features.split(",")
PATH_NAME = "vector (AVX-512 VBMI)" if HAS_VBMI else "vector (AVX2)" if HAS_VECTOR else "scalar"

"""`python -m bottomk.worker.precompile` fills the kernel cache, as an image's build does."""

from bottomk.counting.stages.warm_up import warm_up
from bottomk.kafka.fetching import native

if __name__ == "__main__":
    warm_up()
    native.compile_kernels()

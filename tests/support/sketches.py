"""Short ways to make keys, pools and sketches in tests."""

import numpy as np

from bottomk import Sketch
from bottomk.sketch.pool import Pool
from bottomk.sketch.shape import Shape


def random_words(size, seed=0):
    return np.random.PCG64(seed).random_raw(size)


def pool_of(kind, k, size=1, **options):
    pool = Pool(Shape(kind, k), **options)
    pool.extend_to(size)
    return pool


def one_run(values, index=0):
    """The arguments that send all of `values` to one sketch of a pool."""
    return np.array([index]), np.array([len(values)]), np.asarray(values, np.uint64)


def held(pool, index=0):
    """A sketch of a pool, in the form of `reference.sample`."""
    hashes, limit = pool.sample(index)
    return hashes.tolist(), limit


def sketch_of(keys, k=64, **options):
    sketch = Sketch(k=k, **options)
    sketch.update(keys)
    return sketch

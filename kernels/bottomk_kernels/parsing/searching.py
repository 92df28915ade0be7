"""Has RE2 search many texts, with no Python between the calls."""

import numpy as np

from bottomk_kernels.core.jit import Bytes, Flags, Ints, kernel
from bottomk_kernels.core.pointers import address_of, call

_UNANCHORED = 0


@kernel
def search(
    match: int, regex: int, data: Bytes, starts: Ints, ends: Ints, views: Ints, hits: Flags
) -> None:
    """Flag the texts that match, and narrow each to its first group, if `views` has room for that.

    `match` is the address of RE2::Match, and `regex` that of an RE2. `views` is work space for
    std::string_views, each a length and an address. An empty text is not searched.
    """
    first, groups = address_of(data), views.size // 2
    for row in range(starts.size):
        length = ends[row] - starts[row]
        arguments = (regex, length, first + starts[row], 0, length, _UNANCHORED)
        hits[row] = length > 0 and call(match, np.uint8(0), (*arguments, address_of(views), groups))
        if hits[row] and groups and views[2]:
            starts[row] = views[3] - first
            ends[row] = starts[row] + views[2]
        else:
            ends[row] = starts[row]

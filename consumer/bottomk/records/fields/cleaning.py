"""--normalize and --null-value."""

from collections.abc import Sequence

import numpy as np

from bottomk.sketch.texts import Texts
from bottomk_kernels import spans
from bottomk_kernels.jit import frozen


def cleaned(texts: Texts, null_values: Sequence[str], normalize: Sequence[str] = ()) -> Texts:
    """The texts normalised, and emptied where they then equal a null value."""
    if normalize:
        texts = _normalised(texts, normalize)
    for null_value in null_values:
        is_null = texts.equal_to(_normalise(null_value.encode(), normalize))
        texts = Texts(texts.data, texts.starts, np.where(is_null, texts.starts, texts.ends))
    return texts


def _normalised(texts: Texts, steps: Sequence[str]) -> Texts:
    data, starts, ends = texts.packed()
    data, not_ascii = data.copy(), np.empty(texts.size, np.bool_)
    spans.normalise_ascii(data, starts, ends, "trim" in steps, "lower" in steps, not_ascii)
    result = Texts(frozen(data), starts, ends)
    if not (rows := np.flatnonzero(not_ascii)).size:
        return result
    others = [_normalise(text, steps) for text in texts.take(rows).tolist()]
    return result.patched(rows, Texts.pack(others))


def _normalise(raw: bytes, steps: Sequence[str]) -> bytes:
    text = raw.decode(errors="surrogateescape")
    text = text.strip() if "trim" in steps else text
    return (text.lower() if "lower" in steps else text).encode(errors="surrogateescape")

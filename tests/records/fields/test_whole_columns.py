"""The functions that kernels run on a whole column, against the same on one text at a time."""

import random
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from ipaddress import IPv4Address, IPv6Address

import pytest

from bottomk.counting.plan.options import make_plan
from bottomk.records.batch import Column
from bottomk.records.fields import functions, patterns
from bottomk.sketch.texts import Texts
from tests.support.damage import damaged

HASHER = make_plan({}).hasher


def any_address(rng):
    four = IPv4Address(bytes(rng.choices([0, 9, 10, 46, 58, 99, 100, 255], k=4)))
    groups = [f"{group:x}" for group in rng.choices([0, 0, 0, 1, 0xAB, 0xDB8, 0xFFFF], k=8)]
    six, gap = IPv6Address(":".join(groups)), rng.randrange(9)
    shortened = ":".join(groups[:gap]) + "::" + ":".join(groups[gap + rng.randrange(4) :])
    written = [four, f"{four}:80", f"::ffff:{four}", f"{':'.join(groups[:6])}:{four}", f"::{four}"]
    written += [six, six.exploded.upper(), shortened, f"[{six}]", f"[{six}]:65535"]
    raw = [four.packed, six.packed, IPv6Address(f"::ffff:{four}").packed]
    return rng.choice([*raw, *(str(each).encode() for each in written)])


@pytest.mark.parser
@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize("plain_only", [False, True])
def test_the_address_kernel_agrees_with_python(is_binary, plain_only):
    rng = random.Random(f"{is_binary} {plain_only}")
    read = partial(functions.address_in, is_binary=is_binary)
    read = functions.plain_address if plain_only else read
    pieces = [bytes([byte]) for byte in b":::..0016fFg[]% \xff"]
    for bits in None, None, 0, 32, 128, *rng.sample(range(32), 2), *rng.sample(range(128), 3):
        texts = [damaged(rng, any_address(rng), pieces) for _ in range(600)]
        column = Column(Texts.pack(texts), is_binary=is_binary)
        found = functions.ips(column, read, bits, plain_only, HASHER).texts.tolist()
        assert found == [functions.ip(text, read, bits) for text in texts]


def test_usual_addresses_do_not_reach_python():
    texts = [b"192.0.2.1", b"192.0.2.1:80", b"[2001:DB8::1]:80", b"::ffff:192.0.2.1", b"\xc0\0\2\1"]
    column = Column(Texts.pack(texts), is_binary=True)
    found = functions.ips(column, None, 24, False, HASHER).texts.tolist()
    assert set(found) == {b"192.0.2.0/24", b"2001:d00::/24"}


@pytest.mark.parser
@pytest.mark.parametrize("is_direct", [True, False])
@pytest.mark.parametrize(
    "pattern", [r"(\d+)", r"^(a*)", r"(b)?a(1)", r"(?i)\b(É.|a)$", r"(\C)\x00", r"(?m)^(.*?)1|b"]
)
def test_a_column_matches_as_each_of_its_texts_does(monkeypatch, is_direct, pattern):
    if not is_direct:
        monkeypatch.setattr(patterns, "_library", lambda: None)
    rng, pattern = random.Random(pattern), pattern.encode()
    pieces = [b"a", b"b", b"1", b" ", b"\n", b"\0", b"\xff", "é".encode()]
    texts = [b"".join(rng.choices(pieces, k=rng.randrange(6))) for _ in range(500)]
    expected = [text and patterns.regex(pattern).search(text) for text in texts]
    assert patterns.matches(Texts.pack(texts), pattern).tolist() == list(map(bool, expected))
    groups = patterns.first_groups(Texts.pack(texts), pattern).tolist()
    assert groups == [(match and match[1]) or b"" for match in expected]


@pytest.mark.skipif(sys.platform != "linux", reason="only the Linux wheels are known to export it")
def test_re2_is_called_directly_and_from_several_threads():
    assert patterns._library()
    texts = Texts.pack([b"user-%d" % number for number in range(5000)])
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda _: patterns.first_groups(texts, rb"(\d+)").tolist(), range(8))
    assert list(found) == [[b"%d" % number for number in range(5000)]] * 8

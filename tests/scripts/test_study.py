"""The study's quick form: it must pass our hash and catch a weak one."""

import numpy as np
import pytest
from scipy import stats

from bottomk.sketch.hashing import hasher_for
from bottomk.sketch.sizing import repetition_sizes
from scripts.study import hashes, queues, repetitions
from scripts.study.families import FAMILIES, as_words, random_keys
from scripts.study.page import PAGE, Page, verdict
from scripts.study.trials import compare_hashes

K, N, SEEDS = 1024, 3**8, 1500


def families_that_miss_too_often(families):
    outcomes = compare_hashes(K, N, SEEDS, [hashes.OURS], families)
    return [
        family
        for (family, _), outcome in outcomes.items()
        if any(outcome.tally.too_many(len(FAMILIES)))
    ]


@pytest.mark.slow
def test_our_hash_keeps_to_delta_on_every_family():
    assert families_that_miss_too_often(FAMILIES) == []


@pytest.mark.parametrize("weak", [hashes.without_multiplier, hashes.without_permutation])
@pytest.mark.slow
def test_the_same_check_fails_with_a_weak_hash_in_its_place(monkeypatch, weak):
    monkeypatch.setitem(hashes.HASHES, hashes.OURS, hashes.sketching_with(weak))
    assert families_that_miss_too_often(["random", "byte grid"]) == ["byte grid"]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_has_as_many_distinct_keys_as_it_claims(family):
    for n in (1025, 4**8):
        assert np.unique(as_words(FAMILIES[family](n), hasher_for(0))).size == n


@pytest.mark.parametrize(
    ("kernel", "formula"),
    [
        (hashes.mod_prime, lambda w, x: (w[0] * x + w[1]) % (2**64 - 59)),
        (
            hashes.multiply_shift,
            lambda w, x: ((w[0] + (w[1] << 64)) * x + w[2] + (w[3] << 64)) % 2**128 >> 64,
        ),
    ],
)
def test_the_arithmetic_baselines_are_what_they_claim(kernel, formula):
    keys = np.append(random_keys(500), np.array([0, 1, 2**64 - 1], np.uint64))
    keep, out = hashes.keeping_under(kernel), np.empty_like(keys)
    for words in (hashes.random_words(0), np.full(4, 2**64 - 60, np.uint64)):
        keep(words, keys, np.uint64(2**64 - 1), out)
        assert out.tolist() == [formula(words.tolist(), key) for key in keys.tolist()]


def test_each_repetition_finds_the_kth_smallest_under_its_own_hash():
    def plain(words, key):
        high, low = divmod(key, 2**32)
        upper, lower = (((a + high) * (b + low) + c) % 2**64 >> 32 for a, b, c in words)
        return upper << 32 | lower

    keys, words = np.tile(random_keys(5003), 2), repetitions.repetition_words(3, seed=1)
    expected = [
        sorted({plain(own, key) for key in keys.tolist()})[99]
        for own in words.reshape(3, 2, 3).tolist()
    ]
    assert repetitions.repeated_limits(words, 100, keys).tolist() == expected


@pytest.mark.parametrize("delta", [1e-2, 1e-9])
def test_tight_repetitions_keep_to_delta_with_no_hash_to_spare(delta):
    def miss(r, k):
        means = k / np.array([1.05, 0.95])
        cantelli = means / (means + (k - means) ** 2)
        return stats.binom.sf(r // 2, r, cantelli).sum()

    r, k = repetitions.tight_sizes(0.05, delta)
    assert miss(r, k) <= delta
    assert all(miss(other, (r * k - 1) // other) > delta for other in range(1, 4 * r, 2))
    assert r * k < np.prod(repetition_sizes(0.05, delta))


@pytest.mark.parametrize("keep", [queues.by_buffer, queues.by_heap])
@pytest.mark.parametrize("k", [2, 100, 257])
def test_both_queues_find_the_kth_smallest_distinct_hash(keep, k):
    ascending = np.sort(random_keys(10_000))
    for stream in (random_keys(10_000), ascending, ascending[::-1]):
        for repeated in (np.repeat(stream, 2), np.tile(stream, 2)):
            assert keep(k, repeated) == ascending[k - 1]


def test_blocks_are_replaced_and_the_prose_is_kept(tmp_path):
    template = "before\n<!-- study:{0} -->\n{1}\n<!-- /study:{0} -->\nafter\n".format
    page, line = Page(tmp_path), verdict(False, "a claim", "a figure")
    (tmp_path / PAGE).write_text(template("verdicts", line) + template("a", "old"))
    page.write_block("a", f"new\n{line}")
    page.gather_verdicts()
    assert (tmp_path / PAGE).read_text() == template("verdicts", line) + template(
        "a", f"new\n{line}"
    )
    with pytest.raises(SystemExit, match="has no block"):
        page.write_block("b", "new")

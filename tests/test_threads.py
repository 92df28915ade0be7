import math
import threading

import pytest

from bottomk.threads import Threads, cpu_quota, prefetched

V1 = {"cpu,cpuacct/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/\n", {"cpu.max": "150000 100000\n"}, 1.5),
        ("0::/\n", {"cpu.max": "max 100000\n"}, math.inf),
        ("0::/a/b\n", {"a/cpu.max": "200000 100000\n", "a/b/cpu.max": "400000 100000\n"}, 2),
        ("0::/a/b\n", {"other/cpu.max": "200000 100000\n"}, math.inf),
        ("3:cpu,cpuacct:/docker/1\n", V1 | {"cpu,cpuacct/cpu.cfs_quota_us": "50000\n"}, 0.5),
        ("3:cpu,cpuacct:/\n2:memory:/\n", V1 | {"cpu,cpuacct/cpu.cfs_quota_us": "-1\n"}, math.inf),
        (None, {}, math.inf),
    ],
)
def test_the_quota_is_the_lowest_of_the_control_groups(tmp_path, groups, files, cores):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == cores


def up_to_error(count):
    yield from range(count)
    raise OSError("the input broke")


@pytest.mark.parametrize("count", [1, 2, 12])
def test_results_and_errors_come_in_order(count):
    with Threads(count) as threads:
        for function, expected, error in [
            (lambda item: item, range(30), OSError),
            (lambda item: item + 0 // (28 - item), range(28), ZeroDivisionError),
        ]:
            results = []
            with pytest.raises(error):
                results.extend(threads.map(function, up_to_error(30)))
            assert results == list(expected)


def test_the_caller_works_beside_the_others():
    together = threading.Barrier(3, timeout=30)
    with Threads(3) as threads:
        assert sorted(threads.map(lambda _: together.wait(), range(3))) == [0, 1, 2]


def test_only_a_few_items_are_taken_ahead():
    items = iter(range(1000))
    with Threads(64) as threads:
        assert next(threads.map(str, items)) == "0"
    assert next(items) < 10


@pytest.mark.parametrize("ahead", [0, 2, 9])
def test_a_prefetched_error_waits_for_its_turn(ahead):
    items, results = prefetched(up_to_error(3), ahead), []
    with pytest.raises(OSError, match="broke"):
        results.extend(items)
    assert results == [0, 1, 2]

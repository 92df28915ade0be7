"""Inputs that tests count both from a file and from a topic."""

from collections.abc import Iterable

ACCESS_LOG = r"""
198.51.100.1 - - [05/Jan/2026:10:59:59 +0100] "GET / HTTP/1.1" 200 512 "-" "Safari"
198.51.100.2 - bob [05/Jan/2026:11:00:00 +0100] "POST /cart HTTP/2.0" 302 -
198.51.100.3 - - [05/Jan/2026:11:00:05 +0100] "GET /x HTTP/1.1" 404 0 "-" "an \"odd\" one"
""".lstrip()
ACCESS_LOG_OPTIONS = (
    "--format access-log --key ip --where 'status < 400' --window 1h --time-field time"
)


def estimates(results: Iterable[dict]) -> dict[str, int]:
    """Returns each cell's estimate by its group values and its window's start."""
    return {
        " ".join(
            [
                *map(str, each["group"].values()),
                *([each["window"]["start"]] if each["window"] else []),
            ]
        ): each["estimate"]
        for each in results
    }

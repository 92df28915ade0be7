"""The experiments behind docs/study.md: `python -m scripts.study --help`."""

import tracemalloc

from bottomk.json_bytes import json_bytes


def test_a_short_text_takes_little_memory():
    tracemalloc.start()
    try:
        texts = [json_bytes({"n": number}) for number in range(1000)]
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert texts[7] == b'{"n":7}'
    assert held < 200 * len(texts)

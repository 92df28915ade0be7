import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bottomk.errors import DataError
from bottomk.records.files.json_files import split_json

RECORDS = [{"id": 2**64 + 1}, {"id": "007", "x": ['"]}', {}]}, {"id": 2**53 + 1}]
LINES = list(map(json.dumps, RECORDS))
SAVED = {
    "lines": "\n".join(LINES),
    "array": json.dumps(RECORDS),
    "pretty array": json.dumps(RECORDS, indent=2),
    "array, a record a line": "[\n" + ",\n".join(LINES) + ",\n]\n",
    "joined arrays": json.dumps(RECORDS[:1], indent=1) + json.dumps(RECORDS[1:], indent=1),
    "pretty objects": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    "lines with commas": ",\n".join(LINES),
}


@pytest.mark.parametrize("form", SAVED)
def test_json_as_saved(read, form):
    result = read("data", SAVED[form], "id")
    assert result.values == [(str(record["id"]),) for record in RECORDS]
    assert not result.rejected


def test_a_broken_line_leaves_its_neighbours_alone(read):
    result = read("data.jsonl", '{"a": "open\n{"a": 1}\n\n{"a": [\n{"a": 2}\n', "a")
    assert (result.rows, list(result.rejected)) == ({2: ("1",), 5: ("2",)}, [1, 4])


def test_a_broken_element_leaves_its_neighbours_alone(read):
    result = read("data.json", '[\n{"a": 1},\n\n {"a":\n nope},\n{"a": 2}]', "a")
    assert (result.rows, list(result.rejected)) == ({2: ("1",), 6: ("2",)}, [4])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('[{"a": 1},\n{"a": 2}', "cut short"),
        ('[\n{"a": "x},\n{"a": "y},\n{"a": 1}]', "line 2: a JSON string has no closing quote"),
        ('[{"a": 1}},\n{"a": 2}]', "line 1: the JSON has a stray '}'"),
    ],
)
def test_a_broken_whole_is_refused(read, content, message):
    with pytest.raises(DataError, match=message):
        read("data.json", content, "a")


@pytest.mark.parametrize("fields", [["a"], ["id", "a"]])
def test_an_object_that_wraps_the_records_is_refused(read, fields):
    wrapper = '{"id": 1, "rows": [{"a": 1}, {"a": 2}]}\n'
    with pytest.raises(DataError, match="inside 'rows'; add --each rows"):
        read("data.json", wrapper, *fields)
    assert read("data.json", wrapper, "id").values == [("1",)]
    assert len(read("data.json", 2 * wrapper, *fields).values) == 2


TEXTS = st.text('\\"[]{},\n é', max_size=6)
VALUES = st.recursive(
    st.none() | st.integers() | TEXTS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXTS, inner, max_size=3),
    max_leaves=6,
)


@pytest.mark.parser
@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.lists(VALUES, max_size=5), st.sampled_from([None, 1]), st.integers(1, 9))
def test_an_array_splits_into_its_elements_wherever_blocks_end(values, indent, size):
    data = json.dumps(values, indent=indent, ensure_ascii=False).encode()
    blocks = [data[at : at + size] for at in range(0, len(data), size)]
    texts = [text for lines in split_json(blocks, array=True) for text in lines.texts.tolist()]
    assert list(map(json.loads, texts)) == values

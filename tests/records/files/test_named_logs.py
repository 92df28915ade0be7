"""Logs that name their own columns."""

import json

import pytest

from bottomk.errors import ConfigError
from tests.support.events import estimates
from tests.support.file_commands import counts, invoke, written

ZEEK = (
    "#separator \\x09\n#set_separator\t,\n#empty_field\t(empty)\n#unset_field\t-\n#path\tdns\n"
    "#fields\tts\tid.orig_h\tquery\tanswers\n#types\ttime\taddr\tstring\tvector[string]\n"
    '1767607200.000001\t192.0.2.1\t"a.example\ta,b\\x2cc\n'
    '1767610801.500000\t192.0.2.2\tb\\x09"\t(empty)\n'
    "1767610802.250000\t192.0.2.1\t\\x2d\t-\n"
    "1767610803.000000\t192.0.2.3\t-\ta\n"
    "#close\t2026-01-05-11-00-00\n"
)
IIS = "#Software: Microsoft Internet Information Services 10.0\r\n#Version: 1.0\r\n"
W3C = {
    "IIS": f'{IIS}#Fields: c-ip cs(User-Agent) \r\n1 "a \r\n2 -\r\n',
    "IIS, started again": f'{IIS}#Fields: c-ip cs(User-Agent)\n1 "a\n'
    f"{IIS}#Fields: cs(User-Agent) x c-ip\n- x 2",
    "CloudFront": '#Version: 1.0\n#Fields: c-ip cs(User-Agent)\n1\t"a\n2\t-\n',
    "quoted strings": '#Fields: c-ip x cs(User-Agent)\n1 "b c" """a"\n#Remark: x\n\n2 - -\n',
    "Exchange": 'c-ip,cs(User-Agent)\n#Version: 15\n#Fields: c-ip,cs(User-Agent)\n1,"""a"\n2,\n',
}


@pytest.mark.parametrize("form", W3C)
def test_the_w3c_format_as_servers_write_it(read, form):
    result = read("u_ex.log", W3C[form], "c-ip", "cs(User-Agent)")
    assert (result.values, result.rejected, result.notes) == ([("1", '"a'), ("2", "")], {}, "")
    assert result.skipped == len(W3C[form].splitlines()) - 2


def test_a_row_that_is_cut_short_does_not_decide_the_delimiter(read):
    result = read("cdn.log", "#Fields: a b\n1\n2\tx\n3\ty\n", "b")
    assert (result.values, list(result.rejected)) == ([("x",), ("y",)], [2])


def test_zeeks_nulls_escapes_and_joined_logs(read):
    result = read("dns.log", ZEEK * 2, "query")
    queries = [('"a.example',), ('b\t"',), ("-",), ("",)]
    assert result.rows == dict(zip([8, 9, 10, 11, 20, 21, 22, 23], queries * 2, strict=True))
    assert (result.rejected, result.skipped) == ({}, 16)


def test_zeeks_own_separators(read):
    log = "#separator |\n#unset_field|NULL\n#fields|a|b\n-|NULL\n1\n"
    result = read("conn.log", log, "a", "b")
    assert (result.rows, list(result.rejected)) == ({4: ("-", "")}, [5])


def test_count_and_send_see_zeeks_lists_and_times(read, tmp_path):
    objects = [payload for (payload,) in read("dns.log", ZEEK, payloads=True).values]
    assert [json.loads(each)["answers"] for each in objects] == [["a", "b,c"], None, None, ["a"]]
    for path in tmp_path / "dns.log", written(tmp_path / "sent.jsonl", "\n".join(objects)):
        assert estimates(counts(path, "--key", "answers")) == {"": 2}
        hours = counts(path, "--key", "id.orig_h", "--window", "1h", "--time-field", "ts")
        assert estimates(hours) == {"2026-01-05T10:00:00Z": 1, "2026-01-05T11:00:00Z": 3}


def test_a_missing_key_is_explained(read, tmp_path):
    with pytest.raises(ConfigError, match=r"no column 'id\.orig'.*did you mean 'id\.orig_h'"):
        read("dns.log", ZEEK, "id.orig")
    assert "looks like a table" in invoke("count", tmp_path / "dns.log").stderr

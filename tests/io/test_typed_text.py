"""Typed and exported text gives the same result as a clean file, or a message with the cause."""

import pytest

from sipmreco._errors import InputError, SettingsError
from sipmreco._io.text import numbers, read_numbers, read_table, read_text, read_toml

TABLE = {"channel": ["0", "1"], "bias_v": ["54.5", "55.125"]}


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "typed").write_bytes(text.encode(encoding))
        return tmp_path / "typed"

    return save


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(saved, encoding, newline):
    text = "# 25 \u00b5m\n[sipm]\ncells = 3\n"
    assert read_text(saved(text.replace("\n", newline), encoding)) == text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("PK\x03\x04", "workbook"),
        ("root\0\0\x01\x02", "binary"),
        ("version https://git-lfs", "LFS"),
    ],
)
def test_files_that_are_not_text(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_text(saved(text), error=InputError)


def test_odd_spaces_and_dashes_are_changed_only_outside_strings(saved):
    text = 'a\u00a0=\u2009\u22121.5\u200b\nb = "x\u00a0\u2013" # it\'s\n'
    assert read_toml(saved(text)) == {"a": -1.5, "b": "x\u00a0\u2013"}


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("a = 2,5", "decimal point"),
        ("a = \u201cx\u201d", "typographic quotes"),
        ("a = .5", "both sides"),
        ("a = 5 ns", "number alone"),
        ("a = True", "lower case"),
        ("a = shunt", "in quotes"),
        ('a = "C:\\Users"', "single quotes"),
        ("first = 2", "twice"),
        ("My settings", "title"),
    ],
)
def test_a_mistake_in_toml_is_named_with_its_line_and_fix(saved, line, fix):
    with pytest.raises(SettingsError, match=f"typed: line 2 .*{fix}"):
        read_toml(saved(f"first = 1\n{line}\n"))


@pytest.mark.parametrize(
    "text",
    [
        "channel,bias_v\n0,54.5\n1,55.125",
        "Channel table, run 5\n\n CHANNEL , Bias_V ,\n0, 54.5 ,\n,,\n1,55.125,\n",
        "sep=;\nchannel;bias_v\n0;54,5\n1;55,125\n;\n",
        'channel,bias_v\n"0","54,5"\n"1","55,125"\n',
        "\tchannel\tbias_v\n\t0\t54,5\n\t1\t55,125\n",
        "# channel  bias_v\n  0 \t 54.5\n# checked\n  1   55.125\n",
        "Channel,Bias V,Notes\n0,54.5,new\n1,55.125,\n",
        "channel,bias_v\n0,54.5\nchannel,bias_v\n1,55.125\n",
    ],
)
def test_dialects_of_a_table(saved, text):
    assert read_table(saved(text), TABLE) == TABLE
    assert read_table(saved(f"Channel map\nof 2024-05-01\n{text}"), ["channel"]) == TABLE


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,54.5\n", "no header"),
        ("channel,bias_v\n", "no rows"),
        ("channel,bias_v,Bias_V\n0,1,2\n", "line 1: .*twice"),
        ("channel,bias_v\n0,54,5\n", "line 2: has 3 cells.*semicolons"),
        ("channel,bias_v\n0\n", "line 2: has 1 cells"),
        ("channel,,bias_v\n0,7,54\n", "line 2: .*no name"),
        ('channel,bias_v\n0,"57,600"\n', "line 2: .*thousands"),
        ("channel;bias_v\n0;5,5\n1;57.600\n", "line 3: .*thousands"),
        ("channel,bias_v\n0,\n", "row 1 .*empty"),
        ("channel,bias_v\n0,1\n1,nan\n", "row 2 .*'nan' is not a number"),
        ("channel,bias_v\n0,2**3\n", "not a number"),
        ("channel,gain\n0,1\n", "no column 'bias_v'"),
    ],
)
def test_tables_that_are_refused(saved, text, cause):
    path = saved(text)
    with pytest.raises(SettingsError, match=cause):
        numbers(read_table(path, TABLE), "bias_v", path)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0\n2.5\n-1e-2\n", [[0], [2.5], [-0.01]]),
        ("Template of run 7\nvolts\n0,0\n2,5\n\n0,25\n", [[0], [2.5], [0.25]]),
        ("t,v\n0,0\n1,5\n2,3\n", [[0, 0], [1, 5], [2, 3]]),
        ("0;0,5;\n1;2,5;\n", [[0, 0.5], [1, 2.5]]),
        ("0,0\t0,5\n1,0\t2,5\n", [[0, 0.5], [1, 2.5]]),
        ("# t v\n0, 0.5\n1, 2.5 # peak\n", [[0, 0.5], [1, 2.5]]),
        ('"0","0,5"\n"1","2,5"\n', [[0, 0.5], [1, 2.5]]),
    ],
)
def test_dialects_of_bare_numbers(saved, text, expected):
    assert read_numbers(saved(text)).tolist() == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("title\n", "no row of numbers"),
        ("0.O\n1\n", "line 1"),
        ("1\n#N/A\n2\n", "line 2"),
        ("1\n1e999\n", "line 2"),
        ("0 1\n1\n", "line 2: has 1 numbers"),
    ],
)
def test_bare_numbers_that_are_refused(saved, text, cause):
    with pytest.raises(SettingsError, match=cause):
        read_numbers(saved(text))

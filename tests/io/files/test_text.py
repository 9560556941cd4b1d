import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gammapy_spiseg.data.limits import LIMITS
from gammapy_spiseg.io.files.text import read_text, split_table

TEXT = "name,ra\nÉta Car,161.26\n"


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_encoding_gives_the_same_text(tmp_path, encoding, newline, pack):
    (tmp_path / "t").write_bytes(pack(TEXT.replace("\n", newline).encode(encoding)))
    assert read_text(tmp_path / "t") == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\x03\x04abc", "save the table as CSV"),
        (bytes(range(256)), "not a text file"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], "truncated"),
        (TEXT.encode("utf-16")[:-1], "truncated"),
    ],
)
def test_what_is_not_whole_text_is_refused(tmp_path, content, cause):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(ValueError, match=f"t.csv: .*{cause}"):
        read_text(tmp_path / "t.csv")


def test_size_is_checked_while_unpacking(tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes of text", 100_000)
    # The end is cut off: had the whole been unpacked, the error would be about that.
    (tmp_path / "t.gz").write_bytes(gzip.compress(b"1 2\n" * 5_000_000)[:-100])
    with pytest.raises(ValueError, match="above the limit"):
        read_text(tmp_path / "t.gz")


@given(
    values=st.lists(
        st.tuples(*[st.floats(-1e6, 1e6).map(lambda x: round(x, 4))] * 3), min_size=1, max_size=6
    ),
    layout=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", " .", " ,"]),
    title=st.sampled_from(["", "Rates of my source\n\n", "# made on 2024-01-05\n"]),
    header=st.booleans(),
)
def test_numbers_survive_any_layout(values, layout, title, header):
    separator, decimal = layout
    rows = [separator.join(f"{x:.4f}".replace(".", decimal) for x in row) for row in values]
    names = [separator.join(["time", "rate", "error"])] if header else []
    table = split_table(title + "\n\n".join(names + rows), "t")
    assert np.array_equal(np.column_stack([table.numbers(i) for i in range(3)]), values)
    if header:
        assert table.names == ["time", "rate", "error"]


def test_commented_header_and_units():
    table = split_table("# Crab\n# TIME RATE\n# d count/s\n1.5 2.5\n2.5 --\n", "t")
    assert (table.names, table.units, table.lines) == (["TIME", "RATE"], ["d", "count/s"], [4, 5])
    assert np.array_equal(table.numbers(1), [2.5, np.nan], equal_nan=True)


def test_a_line_break_in_a_quoted_cell_keeps_the_row_and_the_line_numbers():
    table = split_table('a,note,b\n1.5,"two\nlines",2.5\n3.5,"x",4.5\n', "t")
    assert (table.cells(1), table.lines) == (["two lines", "x"], [2, 4])


def test_a_footer_is_set_aside_and_reported(caplog):
    table = split_table("a;b\n1,5;2\n2,5;3\nMade by me;\n", "t")
    assert table.numbers(0).tolist() == [1.5, 2.5]
    assert "line 4: ignored 'Made by me;'" in caplog.text


@pytest.mark.parametrize(
    ("cell", "other", "value"),
    [("53,414.5", "0.5", 53414.5), ("53.414,5", "0,5", 53414.5), ("1.5D-3", "0.5", 0.0015)],
)
def test_thousands_marks_and_exponents(cell, other, value):
    assert split_table(f"a;b\n{cell};{other}\n", "t").numbers(0).tolist() == [value]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a;b\n1,234;2\n", "line 2: '1,234' may hold decimals or thousands"),
        ("a;b\n1.5;2\n2.5;2\n3,5;2\n", "line 4: '3,5' has another decimal mark"),
        ("a,b\n1.5,2\nlots,2\n3.5,2\n", "line 3: 'lots' is not a number"),
        ("1.5 2 3\n2.5 3\n3.5 2 3\n", "line 2: 2 cells, where other rows have 3"),
        ("a,b\n", "no rows of numbers"),
    ],
)
def test_doubt_is_refused_with_the_line(text, cause):
    with pytest.raises(ValueError, match=cause):
        split_table(text, "t").numbers(0)

"""Tables of numbers as people and spreadsheets save them."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpr.io.arrays import read_array


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "a.CSV").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_array(tmp_path / "a.CSV")

    return read


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("1.5 -2e-1\n3   4\n", ()),
        ("1.5D0\t-0.2 # first\n3 4#second\n", ()),
        ("# a scan\ny,x\n1.5,-0.2\n\n3,4,\n", ("y", "x")),
        ("# x y\n1.5 -0.2\n3 4", ("x", "y")),
        ("#S 1 mesh\n#L samx  samy\n1.5 -0.2\n3 4", ("samx", "samy")),
        ("Scan 12\nx (mm)  y (mm)\n1.5 -0.2\n3 4", ("x (mm)", "y (mm)")),
        ("Exposure,0.1,s\nx,y\nmm,mm\n1.5,-0.2\n3,4", ("x (mm)", "y (mm)")),
        ('y (µm);x (µm)\r\n"1.5";−0.2\r\n3;4\r\n;\r\n'.encode("utf-8-sig"), ("y (µm)", "x (µm)")),
        ("1.5\t-0.2\r\n3\t4".encode("utf-16"), ()),
        ("1.5\t-0.2\r3\t4".encode("utf-32"), ()),
        ("A scan\ny µm,x µm\n1.5,-0.2\n3,4".encode("cp1252"), ("y µm", "x µm")),
        ("sep=;\nx;y\n1,500;-0,2\n3;4", ("x", "y")),
        ("1,5\t-0,2\n3\t4", ()),
        ("x,y,remark\n1.5,-0.2,\n3,4,", ("x", "y")),
        ("x（mm）,y（mm）\n１．５,-0.2\n3,4", ("x(mm)", "y(mm)")),
        ('"1,5","-0,2"\n3,4', ()),
        ('file,x,y\n"a, 1.tif",1.5,-0.2\nimg#2.tif,3,4', ("file", "x", "y")),
        ("001.tif 1.5 -0.2 12:30:01\n002.tif 3 4 12:30:02", ()),
    ],
)
def test_a_table_as_people_save_it(read, content, names):
    table = read(content)
    assert table.values.tolist() == [[1.5, -0.2], [3, 4]]
    assert table.header.names == names


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("#N/A,#N/A\n1,2\n3,4", 1),
        ("x;y\n#DIV/0!;2\n1;2\n3;4", 2),
        ("x,y\nNA,NA\n1,2\n3,4", 2),
        ("1,2\n3,#VALUE!\n3,4", 2),
        ("1,2,#N/A\n3,4,#N/A", 1),
        ("1,5 2,5", 1),
        ("a,1,2\nb,3,4\nTotal,4,6", 3),
        ("1,2\n3", 2),
        ("0,1,2.5-\n1,3,4.5-", 1),
        ("1,2\nnone,none", 2),
        ("1,2\nx,y\n3,4", 2),
        (",2\n3,4", 1),
        ("1,2,3 mm\n1,2,4 mm", 1),
        ("1,5;2.5\n3;4", 1),
        ("1,250\t2,500\n3\t4", 1),
        ("a.tif,1\nb.tif,1,2\nc.tif,3,4", 1),
    ],
)
def test_a_doubtful_line_is_named(read, text, line):
    with pytest.raises(ValueError, match=f"line {line}: expected"):
        read(text)


FINITE = st.floats(allow_nan=False, allow_infinity=False)


@given(
    rows=st.integers(2, 4).flatmap(lambda n: st.lists(st.tuples(*[FINITE] * n), min_size=1)),
    marks=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", "."), ("  ", "."), ("|", ".")]
    ),
    above=st.sampled_from([[], ["# a comment"], ["Scan of Tuesday", ""]]),
    headed=st.booleans(),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_table_comes_back_exactly(
    tmp_path_factory, rows, marks, above, headed, ending, encoding
):
    (separator, decimal), names = marks, tuple(f"µ{letter}" for letter in "xyzt"[: len(rows[0])])
    lines = [separator.join(repr(value).replace(".", decimal) for value in row) for row in rows]
    path = tmp_path_factory.mktemp("table") / "a.txt"
    path.write_bytes(ending.join(above + [separator.join(names)] * headed + lines).encode(encoding))
    table = read_array(path)
    assert table.values.tolist() == list(map(list, rows))
    assert not headed or table.header.names == names


@settings(max_examples=200)
@given(text=st.text('0123456789 ,;.\t\n\n#"-+eDx(µ|', max_size=40))
def test_any_text_is_a_table_or_is_refused_for_a_reason(tmp_path_factory, text):
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_text(text, "utf-8")
    try:
        outcome = read_array(path).values.ndim
    except ValueError as error:
        outcome = str(error)
    assert outcome == 2 or re.search(r"line \d+: expected|holds no array", outcome)

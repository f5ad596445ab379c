"""However a table is saved, it gives the same store or a message that names the fault."""

import bz2
import gzip
import lzma
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hydrodask as hd
from hydrodask.readers import text
from hydrodask.readers.tables import delimited
from hydrodask.readers.tables.numbers import parse_number
from tests.readers.support import assert_holds, cube, rows_of, said, saved, walk

TABLE = walk()
CLEAN = TABLE.to_csv(index=False)
HEADER, *ROWS = CLEAN.splitlines()


def lines(*parts):
    return "\n".join(parts) + "\n"


def grouped(separator, decimal, delimiter):
    marks = str.maketrans({",": separator, ".": decimal})
    numbers = {axis: [f"{v:,.4f}".translate(marks) for v in TABLE[axis]] for axis in "xy"}
    return TABLE.assign(**numbers).to_csv(index=False, sep=delimiter)


VARIANTS = {
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "delimiter hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "titles with numbers": lines("Run 7, 2 March", "width,640,480", "", HEADER, *ROWS),
    "settings that look like rows": lines(*["ROI,0,0,640"] * 300, HEADER, *ROWS),
    "title that names columns": lines("# x y of each fish", CLEAN.replace(",", " ")),
    "header in a comment": "# " + CLEAN,
    "spaced header over tabs": lines("#frame id x y", *(r.replace(",", "\t") for r in ROWS)),
    "aligned columns": TABLE.to_string(index=False),
    "spaces after commas": CLEAN.replace(",", ", "),
    "trailing delimiters": lines(HEADER, *(row + "," for row in ROWS)),
    "all quoted": TABLE.to_csv(index=False, quoting=1),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "decimal commas between spaces": TABLE.to_csv(index=False, sep=" ", decimal=","),
    "thousands with commas": grouped(",", ".", ","),
    "thousands with points": grouped(".", ",", ";"),
    "thousands with spaces": grouped(" ", ",", "\t"),
    "typographic minus": CLEAN.replace("-", "−"),
    "index column": TABLE.to_csv(),
    "R row names": lines(
        '"frame" "id" "x" "y"', *(f'"{i}" {r.replace(",", " ")}' for i, r in enumerate(ROWS))
    ),
    "whole numbers as floats": TABLE.astype(float).to_csv(index=False),
    "comments among rows": lines(HEADER, ROWS[0], "# lights on", "#" + ROWS[0], *ROWS[1:]),
    "repeated header": lines(HEADER, *ROWS[:8], HEADER, *ROWS[8:]),
    "footer": lines(HEADER, *ROWS, "", "Exported by a tracker"),
    "row of totals": lines(HEADER, *ROWS, "Total,,1.5,2.5", ""),
    "notes over two lines": TABLE.assign(note='a "b",\nc').to_csv(index=False),
    "notes on some rows": lines(HEADER + ",note", ROWS[0] + ",first", *ROWS[1:]),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_same_rows(tmp_path, name):
    assert_holds(hd.read(saved(tmp_path, VARIANTS[name])), TABLE)


@pytest.mark.slow
@settings(max_examples=40)
@given(
    seed=st.integers(0, 999),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n"]),
    names=st.sampled_from(
        [
            ("frame", "id", "x", "y"),
            ("FRAME", "TRACK_ID", "POSITION_X", "POSITION_Y"),
            ("Frame", "particle", "x (µm)", "y (µm)"),
            ("frame_number", "ID", "X_px", "Y_px"),
        ]
    ),
    order=st.permutations(range(4)),
    title=st.sampled_from(["", "Expérience 3\n\n", "# made on 2024-01-02, run 5\n# 40 fish\n"]),
    units=st.booleans(),
    zipped=st.booleans(),
)
def test_written_tables_read_back(
    tmp_path_factory, seed, marks, encoding, line_end, names, order, title, units, zipped
):
    rng = np.random.default_rng(seed)
    table = walk(seed, frames=rng.integers(2, 8), particles=rng.integers(2, 6))
    shuffled = table.sample(frac=1, random_state=seed).set_axis(names, axis=1).iloc[:, order]
    header, *rows = shuffled.to_csv(index=False, sep=marks[0], decimal=marks[1]).splitlines()
    rows.insert(rng.integers(len(rows)), "")
    rows.insert(rng.integers(len(rows)), marks[0] * 3)
    if units:
        rows.insert(0, marks[0].join(np.array(["-", "-", "(µm)", "(µm)"])[order]))
    content = (title + lines(header, *rows)).replace("\n", line_end).encode(encoding)
    path = saved(tmp_path_factory.mktemp("table"), gzip.compress(content) if zipped else content)
    particles = hd.read(path)
    assert_holds(particles, table)
    stated = "px" if "X_px" in names else "µm" if units or "x (µm)" in names else ""
    assert particles.attrs["length_unit"] == stated
    assert "Left out" not in said(particles)


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(".,"))
def test_numbers_read_back_with_either_decimal_mark(number, mark):
    assert parse_number(repr(number).replace(".", mark), mark) == number


@given(
    st.lists(st.text("aµ水 ,1", max_size=9), min_size=1, max_size=20),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.integers(4, 40),
)
def test_blocks_are_whole_lines_wherever_they_are_cut(tmp_path_factory, parts, encoding, end, size):
    path = saved(tmp_path_factory.mktemp("text"), (end.join(parts) + end).encode(encoding))
    blocks = list(text.read_blocks(path, size=size))
    assert b"".join(blocks).decode() == lines(*parts)
    assert all(block.endswith(b"\n") for block in blocks)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(delimited, "read_blocks", partial(text.read_blocks, size=100))


@pytest.mark.parametrize("name", ["titles with numbers", "notes over two lines", "repeated header"])
def test_block_edges_change_nothing(tmp_path, small_blocks, name):
    assert_holds(hd.read(saved(tmp_path, VARIANTS[name])), TABLE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER + "\n", "no frames"),
        (lines("frame,X,Y_px", "0,1,2", "1,2,3"), "--columns x=X,y=Y_px"),
        (lines("frame,x,height", "0,1,2", "1,2,3"), "no column for y among 'frame', 'x', 'height'"),
        (lines("id,x,y", "0,1,2", "1,2,3"), "no column for frame or time"),
        (lines("frame,x,X,y", "0,1,2,3"), "'x', 'X' could each be x"),
        (lines("frame,x (mm),y (cm)", "0,1,2"), "do not state the same unit"),
        (lines(*ROWS), "have no names"),
        (lines(HEADER, *ROWS, ROWS[5]), "id 1 is duplicated in frame 1"),
        (lines(HEADER, *ROWS[:20], "5,0,12x,3", *ROWS[21:]), "line 22: '12x' in the column 'x'"),
        (lines(HEADER, "0,0,about 3,", *ROWS[1:]), "line 2: 'about 3'"),
        (lines(HEADER, *ROWS[:9], "2,1,3.5", *ROWS[10:]), "line 11: expected 4 values but found 3"),
        (lines(HEADER, *ROWS[:-1]) + "5,3,1", "line 25: .* looks truncated"),
        (lines(HEADER, *ROWS[:3], '0,3,"1,5",2.5', *ROWS[4:]), "line 5: '1,5' .* decimal point"),
        (lines(HEADER, *(row.replace(".", ",") for row in ROWS)), "4 names but the rows have 6"),
        (lines(HEADER, *ROWS[:8], "id,frame,y,x", *ROWS[8:]), "line 10: .* one table"),
        (lines(HEADER, ",0,1.5,2.5", *ROWS), "x = 1.5, y = 2.5 has no frame"),
        (lines(HEADER, "0.5,0,1.5,2.5"), "not whole"),
        (lines("frame,x,y", "0,nan,nan", "1,inf,2"), "no row has a finite position"),
        (lines(HEADER + ",n", ROWS[0] + ',"5', *(r + ",a" for r in ROWS[1:])), "does not end"),
        (lines("x1,y1,x2", "1,2,3"), "see y for '2'"),
        (gzip.compress(CLEAN.encode())[:-20], "truncated or damaged"),
        (bytes(range(256)) * 9 + bytes(99), "neither text nor|no rows of numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "file",
)
def test_faults_are_named_and_nothing_is_written(tmp_path, small_blocks, content, message):
    path = saved(tmp_path, content)
    with pytest.raises(hd.InputError, match=re.escape(str(path)) + ".*(?:" + message + ")"):
        hd.read(path, out=tmp_path / "store")
    assert not (tmp_path / "store").exists()


def test_a_last_number_cut_short_is_pointed_out(tmp_path):
    content = TABLE.to_csv(index=False, float_format="%.4f")
    assert "truncated" in said(hd.read(saved(tmp_path, content[:-3])), "warnings")
    assert "truncated" not in said(hd.read(saved(tmp_path, content[:-1])), "warnings")


def test_a_stray_byte_does_not_turn_utf8_into_a_code_page(tmp_path):
    content = b"caf\xe9\n" + lines("frame,id,x (µm),y (µm)", *ROWS).encode()
    assert hd.read(saved(tmp_path, content)).attrs["length_unit"] == "µm"


@pytest.mark.slow
def test_a_line_past_the_limit_is_refused(tmp_path):
    with pytest.raises(hd.InputError, match="bytes in a line are past the limit"):
        hd.read(saved(tmp_path, gzip.compress(b"1," * text.MAX_LINE_BYTES, 1)))


@pytest.mark.parametrize("columns", ["frame=1,id=2,x=3,y=4", {"frame": 0, "id": 1, "x": 2, "y": 3}])
def test_columns_by_position(tmp_path, columns):
    assert_holds(hd.read(saved(tmp_path, lines(*ROWS)), columns=columns), TABLE)
    assert_holds(hd.read(saved(tmp_path, lines("0,1,2,3", *ROWS)), columns=columns), TABLE)


def test_columns_by_name_in_another_code_page(tmp_path):
    content = lines("Опыт 1", "кадр,рыба,а,б,площадь", *(row + ",7" for row in ROWS))
    columns = "frame=кадр,id=рыба,x=а,y=б,area=площадь"
    particles = hd.read(
        saved(tmp_path, content.encode("cp1251")), columns=columns, encoding="cp1251"
    )
    assert_holds(particles, TABLE.assign(area=7))


def test_missing_positions_are_left_out_and_counted(tmp_path):
    content = lines(HEADER, "0,0,,", "0,1,NaN,2", "0,2,Infinity,#N/A", *ROWS[3:])
    particles = hd.read(saved(tmp_path, content))
    assert_holds(particles, TABLE[3:])
    assert "Left out 3 " in said(particles)


@pytest.mark.parametrize(
    "pattern", ["{axis}{n}", "{axis}_{n} (px)", "fish{n}_{axis}", "{axis}[{n}]"]
)
def test_wide_tables(tmp_path, pattern):
    names = [pattern.format(axis=axis, n=n) for n in range(4) for axis in "xy"]
    wide = pd.DataFrame(cube(TABLE).reshape(6, 8), columns=names)
    assert_holds(hd.read(saved(tmp_path, wide.to_csv(index=False))), TABLE)
    timed = wide.assign(t=np.arange(6) / 4)[::-1].to_csv(index=False)
    assert_holds(hd.read(saved(tmp_path, timed)), TABLE.assign(time=TABLE.frame / 4))


def test_an_empty_row_of_a_wide_table_is_a_frame(tmp_path):
    particles = hd.read(saved(tmp_path, lines("x1,y1,x2,y2", "1,2,3,4", ",,,", "5,6,,")))
    assert list(rows_of(particles).frame) == [0, 0, 2]
    assert "row 2 holds no position" in said(particles, "warnings")


def test_clock_times(tmp_path):
    stamps = [f"2024-03-01T12:00:0{frame}.5" for frame in TABLE.frame]
    particles = hd.read(saved(tmp_path, TABLE.drop(columns="frame").assign(time=stamps).to_csv()))
    assert list(np.diff(particles.time)) == [1] * 5
    assert particles.attrs["time_unit"] == "s"


def test_a_date_with_endless_minutes_is_refused(tmp_path):
    content = lines("time,x,y", "2024-03-01 12:00,1.5,2.5", f"2024-03-01 12:{'9' * 31},2.5,3.5")
    with pytest.raises(hd.InputError, match=r"line 3: .* is not a number"):
        hd.read(saved(tmp_path, content))

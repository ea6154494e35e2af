"""Logs as CSV files: what their cells mean, how people save them, and what is refused."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ros_messages import ROOM
from support import POINT

import tlqg_pyomo as tlqg
from tlqg_pyomo.logs.reading import read_logs
from tlqg_pyomo.scenario.syntax.cells import number_in

CLEAN = """\
time,vx,vy,zx,zy,true_x,true_y
1200.5,1.5,0,,,0,0
1201.25,0.5,,1.125,-0.02,,
1202.5,,-1.25,,,2.5,0
1203.4,,,2.75,,,
1204.5,,,3.5,-2.5,3.5,-2.5
"""
LINES = CLEAN.splitlines()
SEMICOLONS = CLEAN.replace(",", ";")


@pytest.fixture(scope="module")
def point():
    return tlqg.load_scenario(POINT)


@pytest.fixture
def read(point, tmp_path):
    def read(text, scenario=point, **options):
        path = tmp_path / "drive.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_logs([path], scenario, **options)[0]

    return read


def assert_same(a, b):
    for name in ("times", "controls", "truth", "steps", "readings"):
        np.testing.assert_allclose(getattr(a, name), getattr(b, name), atol=1e-9, err_msg=name)


def test_cells_mean_what_the_format_says(read):
    drive, nan = read(CLEAN), math.nan
    assert drive.times.tolist() == [1200.5, 1201.5, 1202.5, 1203.5, 1204.5]
    # vx is 1.5 for three quarters of the first step, and an empty cell changes nothing.
    assert drive.controls.tolist() == [[1.25, 0], [0.5, 0], [0.5, -1.25], [0.5, -1.25]]
    assert drive.steps.tolist() == [1, 2, 3, 4]
    np.testing.assert_equal(drive.readings, [[1.125, -0.02], [nan, nan], [2.75, nan], [3.5, -2.5]])
    assert drive.truth.tolist() == [[0, 0], [1.25, 0], [2.5, 0], [3, -1.25], [3.5, -2.5]]
    assert drive.cautions == drive.notes == []


def test_readings_of_step_zero_and_several_in_a_step_all_count(read):
    drive = read("time,vx,vy,zx\n0,0,0,1\n0.9,,,2\n1.1,,,3\n2,,,\n")
    assert drive.steps.tolist() == [0, 1, 1, 2]
    assert drive.moves.tolist() == [False, True, False, True]
    np.testing.assert_equal(drive.readings[:, 0], [1, 2, 3, math.nan])


def test_a_true_heading_turns_the_short_way(read):
    scenario = tlqg.load_scenario("office")
    drive = read("time,v,w,true_theta\n0,0,0,3.1\n1,,,-3.1\n", scenario)
    assert drive.truth[1, 2] == pytest.approx(math.pi)
    assert "true_x, true_y" in " ".join(drive.notes)


def test_only_steps_near_a_true_row_count_as_measured(read):
    rows = [f"{t},0,0,{'' if 10 < t < 40 else t}" for t in range(50)]
    drive = read("\n".join(["time,vx,vy,true_x", *rows]))
    assert drive.truth[:, 0].tolist() == list(range(50))
    assert np.flatnonzero(~drive.measured[:, 0]).tolist() == list(range(11, 40))
    assert read("time,vx,vy,true_x\n0,0,0,0\n0.3,,,1\n1.7,,,2\n2,,,3\n").measured[:, 0].all()


SAVED = {
    "semicolons and decimal commas": SEMICOLONS.replace(".", ","),
    "grouped thousands": re.sub(r"(?m)^1(2\d\d),", r"1.\1,", SEMICOLONS.replace(".", ",")),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "tabs, as UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "tabs, and one at the end": CLEAN.replace(",", "\t").replace("\n", "\t\n# 1 2 3 4 5 6\n"),
    "a mark and CRLF": "\ufeff" + CLEAN.replace("\n", "\r\n"),
    "a sep line": "sep=;\n" + SEMICOLONS,
    "a title": "Drive 3, time: 12:00, vx limited\n,,,,,,\n\n" + CLEAN,
    "empty rows and comments": "\n,,,,,,\n\n# paused\n".join(LINES),
    "a header behind a hash": "# " + CLEAN,
    "a repeated header": "\n".join([*LINES[:3], LINES[0], *LINES[3:]]),
    "capitals and units": CLEAN.replace("time,vx,vy,zx", "Time (s), VX [m/s],Vy,zx (m)"),
    "a row of units": "\n".join([LINES[0], "s,m/s,m/s,m,m,m,m", *LINES[1:]]),
    "milliseconds": re.sub(
        r"(?m)^(1\d+\.\d+)", lambda m: f"{float(m[1]) * 1e3:.0f}", CLEAN
    ).replace("time", "time (ms)"),
    "times of day": re.sub(r"(?m)^120", "00:20:0", CLEAN),
    "words for an empty cell": CLEAN.replace(",,,0,0", ",NaN,#N/A,0,0"),
    "no empty cells at the end": re.sub(r"(?m),+$", "", CLEAN),
    "Windows-1252": ("Halle Süd\n" + SEMICOLONS).encode("cp1252"),
    "spaces, and units": re.sub(r"(?m)(?<=,)(?=,|$)", "nan", CLEAN)
    .replace(",", " ")
    .replace("time vx", "time (s) vx [m/s]"),
    "a separator at the end": CLEAN.replace("\n", ",\n"),
    "an index from pandas": "\n".join(
        f"{i - 1 if i else ''},{line}" for i, line in enumerate(LINES)
    ),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_log_as_people_save_it_is_the_clean_one(read, how):
    drive = read(SAVED[how])
    assert_same(drive, read(CLEAN))
    assert drive.cautions == []


def test_columns_in_memory_are_the_same_log(read, point, tmp_path):
    clean, frame = read(CLEAN), pd.read_csv(tmp_path / "drive.csv")
    dated = frame.assign(time=pd.to_datetime(frame.time, unit="s", utc=True))
    indexed = frame.assign(time=pd.to_timedelta(frame.time, "s"), **{"Unnamed: 0": range(5)})
    for table in (frame, frame.to_dict("list"), dated, indexed):
        assert_same(read_logs([table], point)[0], clean)


def test_degrees_in_a_heading_are_converted(read):
    drive = read("time,v,w (deg/s)\n0,0,90\n1,,\n", tlqg.load_scenario("office"))
    assert drive.controls[0, 1] == pytest.approx(math.pi / 2)


@settings(max_examples=100)
@given(st.floats(-1e9, 1e9), st.integers(1, 6), st.sampled_from([".,", ",.", ", ", ".'", ",", "."]))
def test_a_number_is_read_in_any_country(value, digits, marks):
    text = f"{value:_.{digits}f}"
    written = text.replace(".", marks[0]).replace("_", marks[1:])
    assert number_in(written, marks[0]) == float(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1202.5", "1201"), r"drive.csv:4: time runs backwards.* sort the rows"),
        (re.sub(r"(?m)^([^,]*),[^,]*", r"\1", CLEAN), r"the control 'vx' never appears; add"),
        ("time,vx,vy\n0,1,\n1,1,\n", r"the control 'vy' never appears"),
        (CLEAN.replace("true_x", "ture_x"), r"csv:1: unknown column 'ture_x'.*'true_x'.*--ignore"),
        (CLEAN.replace("zy", "ZX"), r"csv:1: two columns stand for 'zx'"),
        (CLEAN.replace("time", "when"), r"csv:1: unknown column 'when'"),
        (CLEAN.replace("zx", "zx (mm)"), r"csv:1: zx is in 'mm'"),
        (
            CLEAN.replace("true_x", "true_x (deg)"),
            r"csv:1: true_x is in 'deg', which is not converted",
        ),
        (CLEAN.replace("2.75", "#DIV/0!"), r"csv:5: column zx: '#DIV/0!' is not a number"),
        (CLEAN.replace("1203.4", ""), r"csv:5: this row has no time"),
        (CLEAN.replace("-1.25", "inf"), r"csv:4: vy is infinite"),
        (CLEAN.replace("1.125", "1,125"), r"csv:3: 8 cells where 7 are expected.*semicolons"),
        (CLEAN.replace("1202.5,,-1.25,,,2.5,0", "1202.5,,-1"), r"csv:4: 3 cells"),
        (CLEAN + "Total,2,-1.25,,,,\n", r"csv:7: column time: 'Total' is not a number"),
        ("time;vx;vy\n0;1,250;0\n1;0;0\n", r"csv:2: column vx: the mark in '1,250' may group"),
        (CLEAN.replace("1204.5", "1248444188"), r"csv:6: a gap of .* the clock has jumped"),
        (re.sub(r"(?m)^1[\d.]+", "1.25E+09", CLEAN), r"less than one step.* spreadsheet"),
        (
            "time,vx,vy\n" + "".join(f"{t // 5},{t},0\n" for t in range(50)),
            r"csv:3: vx has several",
        ),
        ("time,vx,vy\n1700000000000,0,0\n1700000001000,0,0\n", r"csv:2: .* `time \(ms\)`"),
        ("time;vx;vy\n0;1.250;0\n1;0;0\n", r"csv:2: column vx: the mark in '1.250' may group"),
        ("time,vx,vy\n0,1,2\ntime,vy,vx\n1,2,1\n", r"csv:3: a second header"),
        ('time,vx,vy\n0,1,"2\n1,2,1\n', r"csv:2: a quote is never closed"),
        ("time,vx,,vy\n0,1,,2\n1,1,5,2\n", r"csv:3: column 3: it has a value but no heading"),
        (CLEAN.replace("2.5,0", "1.79e308,0"), r"csv:4: true_x is infinite or over 1e30"),
        (CLEAN.replace("2.75", "-3.4e38"), r"csv:5: zx is infinite or over 1e30"),
        (CLEAN.replace("1203.4", "1e308"), r"csv:5: this row has no time"),
        ("time,vx,vy\n0,1,0\n180000,1,0\n", r"csv:2: the column `time` .* `time \(ms\)`"),
        ("t,vx,vy\n" + "".join(f"{20 * t},1,0\n" for t in range(30)), r"goes by 20, which hardly"),
        (LINES[0], r"no rows under the header"),
        ("", r"csv:1: no line names the columns .* time,vx,vy"),
    ],
)
def test_a_bad_log_is_refused_with_its_place_and_a_remedy(read, text, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        read(text)


@pytest.mark.parametrize("end", ["1205.5,,,4.1", "1205.5,,,4.1\n", "1205.5,,,4,-2,4,-", "12"])
def test_a_cut_off_last_line_is_left_out_with_a_warning(read, caplog, end):
    assert_same(read(CLEAN + end), read(CLEAN))
    assert "drive.csv:7: the last line is cut off" in caplog.text


def test_a_long_gap_is_driven_through_with_a_warning(read, caplog):
    drive = read(CLEAN.replace("1204.5", "1263.5"))
    assert len(drive.controls) == 63
    assert re.search(r"drive.csv:6: a gap of 60.1 s .* split the log", caplog.text)


def test_columns_are_left_out_by_name_or_by_pattern(read):
    noted = "\n".join(line + end for line, end in zip(LINES, [",Remarks", *[",a bump"] * 5]))
    drive = read(noted, ignore=["remarks", "true_*"])
    assert not drive.has_truth
    np.testing.assert_equal(drive.readings, read(CLEAN).readings)


def test_sparse_rows_need_their_unit_and_no_log_may_outgrow_the_memory(read):
    assert len(read("time (s),vx,vy\n0,1,0\n500,1,0\n").controls) == 500
    lidar = tlqg.load_scenario(ROOM, {"sensors.0.beams": 2000})
    with pytest.raises(tlqg.ScenarioError, match="`time` spans over 99,[0-9]+ steps"):
        read("time (s),v,w\n0,1,0\n180000,1,0\n", lidar)


def test_angles_that_can_only_be_degrees_need_their_unit(read):
    room, rows = tlqg.load_scenario(ROOM), "".join(f"{t / 4},0,1,{15 * t}\n" for t in range(20))
    with pytest.raises(tlqg.ScenarioError, match="csv:2: true_theta seems to be in degrees"):
        read(f"time,v,w,true_theta\n{rows}", room)
    assert read(f"time,v,w,true_theta (deg)\n{rows}", room).truth[6, 2] == pytest.approx(np.pi / 2)
    assert read(f"time,v,w,true_theta (rad)\n{rows}", room).has_truth


def test_radians_that_are_not_wrapped_are_read_from_sparse_rows(read, caplog):
    rows = "".join(f"{5.1 * t},0,0.4,{2.04 * t}\n" for t in range(20))
    drive = read(f"time,v,w,true_theta\n{rows}", tlqg.load_scenario(ROOM))
    assert drive.truth[4, 2] == pytest.approx(0.4) and "seems to be in degrees" in caplog.text


def test_any_column_is_mapped_by_its_heading(read, point):
    own = re.sub(r"(?m)^(1\d+\.\d+)", lambda m: f"{float(m[1]) * 1e3:.0f}", CLEAN)
    own = own.replace(LINES[0], "Tick,East speed (m/s),north,zy,zx,true_x,true_y")
    names = {"time (ms)": "tick", "vx": "East speed", "vy": "north", "zx": "zy", "zy": "zx"}
    assert_same(read(own, topics=names), read(CLEAN))
    with pytest.raises(tlqg.ScenarioError, match="csv:1: vx is in 'km/h'"):
        read(own.replace("m/s", "km/h"), topics=names)
    with pytest.raises(tlqg.ScenarioError, match="unknown column or file 'nort'; did you mean"):
        read(own, topics=names | {"vy": "nort"})
    with pytest.raises(tlqg.ScenarioError, match="unknown name 'vz'"):
        read(CLEAN, topics={"vz": "vx"})

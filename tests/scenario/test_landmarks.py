import json

import numpy as np
import pytest
import yaml
from support import POINT, TEXT, scenario

import tlqg_pyomo as tlqg

POINTS = [[0.5, 2.0], [2.4, -0.3]]


def read(tmp_path, content, name="marks.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return (
        scenario(sensors__0__landmarks=tmp_path / name).system.sensors[0].landmarks[:, :2].tolist()
    )


@pytest.mark.parametrize(
    "saved",
    [
        "x,y\n0.5,2\n2.4,-0.3\n",
        "0.5,2\n2.4,-0.3",
        "0,5;2\r\n2,4;-0,3\r\n",
        "Y (m)\tid\tX (m)\n2\t1\t0.5\n-0.3\t2\t2.4\n".encode("utf-16"),
        "sep=;\nHalle Süd;;\n\nName;X;Y\nTür;0,5;2\n;;\nTor;2,4;-0,3\n".encode("cp1252"),
        '\ufeff"x","y"\n"0,5","2"\n"2,4","\u22120,3"\n',
        "# survey\nx  y\n0.5  2\n# second\n2.4  -3e-1\n",
        "x,y,z\n0.500,2.000,\n2.400,-0.300,\n",
        "x;y\n0,500;2,000\n2,400;-0,300\n",
    ],
    ids=range(9),
)
def test_a_table_as_spreadsheets_save_it(tmp_path, saved):
    assert read(tmp_path, saved) == POINTS


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ("1,0.5,2\n2,2.4,0.3\n", "cannot tell which columns"),
        ("x,y\n0,5,2,0\n", ":2: 4 cells where 2"),
        ("x;y\n1,250;3\n", ":2: column x: the mark in '1,250' may group thousands"),
        ("x,y\n1,\n", ":2: column y: expected a number"),
        ("x,y\n1,nan\n", "expected a number"),
        ("x,y,x\n1,2,3\n", "named twice"),
        ("x (mm),y (m)\n1,2\n", "different units"),
        ("name,x,y\na,1,2\nb,3,1\nTotal,4,3\n", ":4: 'Total' looks like a row of totals"),
        ("x,y\n", "holds no landmarks"),
    ],
)
def test_an_ambiguous_table_is_refused(tmp_path, saved, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        read(tmp_path, saved)


@pytest.mark.parametrize("row", ["1.250,5;-3", "1 250,5;-3", "1,250.5;-3", "1'250.5;-3"])
def test_grouped_thousands_are_read_as_in_a_log(tmp_path, row):
    assert read(tmp_path, f"x;y\n{row}\n") == [[1250.5, -3]]


@pytest.mark.parametrize("key", ["tags", "field-tags"])
def test_april_tag_layouts_old_and_new(tmp_path, key):
    tags = [
        {"ID": i, "pose": {"translation": {"x": x, "y": y, "z": 1}}}
        for i, (x, y) in enumerate(POINTS)
    ]
    assert read(tmp_path, json.dumps({key: tags}), "field.json") == POINTS


@pytest.mark.parametrize(
    "saved",
    [
        "# x y z\n0.5 2 0.7\n2.4 -0.3 0.7\n",
        "#x y z\n0.5 2 0.7\n2.4 -0.3 0.7\n",
        "% y x\n2 0.5\n-0.3 2.4\n",
        "# x y z\n0.5,2,0.7\n2.4,-0.3,0.7\n",
        "# y,x\n2 0.5\n-0.3 2.4\n",
        "# y x\n2\t0.5\n-0.3\t2.4\n",
        "# Columns: id x y\n1 0.5 2\n2 2.4 -0.3\n",
        "#,x,y\n1,0.5,2\n2,2.4,-0.3\n",
        "id,x,y\n#1,0.5,2\n#2,2.4,-0.3\n",
        ",x,y\n0,0.5,2\n1,2.4,-0.3\n",
        "     x    y\n0  0.5  2.0\n1  2.4 -0.3\n",
        "Tag ID  x  y  z\n1  0.5  2  1\n2  2.4  -0.3  1\n",
        "Tag ID x y z\n1 0.5 2 1\n2 2.4 -0.3 1\n",
        "Serial code  x  y\n1 0.5 2\n2 2.4 -0.3\n",
        "name     x    y\nTag 1    0.5  2\nTag 2    2.4  -0.3\n",
        "id x (m) y (m)\n1 0.5 2\n2 2.4 -0.3\n",
        "# Survey\n# Marker #    x [m]    y [m]    x std-dev [m]    y std-dev [m]\n"
        "  6 \t 0.500 \t 2.000 \t 0.002 \t 0.004\n  7 \t 2.400 \t -0.300 \t 0.001 \t 0.003\n",
        "# y is north and x is east\nx y\n0.5 2\n2.4 -0.3\n",
        "# y is north and x is east\n# x y\n0.5 2\n2.4 -0.3\n",
        '# the 6" tags in the hall\n# tag size 165 mm\nx,y\n0.5,2\n# 9,9\n2.4,-0.3\n',
        "name,x,y,note\na,0.5,2\nb,2.4,-0.3\n",
        "x,y\n0.5,2\nx,y\n2.4,-0.3\n",
        "id\t\tx\ty\tz\n1\t0.5\t2\t1\n2\t2.4\t-0.3\t1\n",
        "name\tx\ty\tnote\nTag 1\t0.5\t2\nTag 2\t2.4\t-0.3\n",
        "Positions x y\n# x y z\n0.5 2 1\n2.4 -0.3 1\n",
        "x y z\n# y and x\n0.5 2 1\n2.4 -0.3 1\n",
        "Frame: x east y north\nDate,12,2024\nx,y\n0.5,2\n2.4,-0.3\n",
        "Yard\nx,y\n0.5,2\n2.4,-0.3\n",
        'x,y,note\n0.5,2,"by the\n9,9,door"\n2.4,-0.3,\n',
        "| x | y |\n|---|---|\n| 0.5 | 2 |\n| 2.4 | -0.3 |\n",
        "x,y\n0.5,2,\n2.4,-0.3\n",
        "x,y\nm,m\n0.5,2\n2.4,-0.3\n",
    ],
)
def test_a_header_is_matched_to_its_columns(tmp_path, saved, caplog):
    assert read(tmp_path, saved) == POINTS
    assert not caplog.messages


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ("# x y\n1 0.5 2\n2 2.4 -0.3\n", ":2: 3 cells where 2"),
        ("Serial code x y z\n1 0.5 2 1\n", ":2: 4 cells where 5"),
        ("Tag ID  x  y\n1 0.5 2 1\n", ":2: 4 cells where 3"),
        ("id,x,y,z\n0.5,2,1\n", ":2: 3 cells where 4"),
        ("x y sigma\n1 2 0.1\n3   0.1\n", ":3: 2 cells where 3"),
        ("# x y\n1 2\n# y x\n3 4\n", ":3: a second header"),
        ("name,x,y\na,1,2\n# b,3,4\n", ":3: this may be data or a comment"),
        ("# units: mm\nx (in),y (in)\n1,2\n", "different units"),
        ("name,x,y\ndoor,,\ngate,1,2\n", ":2: this row has neither a position nor"),
        ("id,x,y,sigma\n1,5,2,0.1\n2,3,0.1\n3,7,9,0.1\n", ":3: 3 cells where 4"),
        ("x,y\n#DIV/0!,2\n1,2\n", ":2: column x"),
        ("#N/A,2\n1,2\n", "cannot tell"),
        ("id,x,y\n#1,1,\n#2,3,4\n", ":2: column y"),
        ("x,y,unit\n1,2,m\n3,4,cm\n", ":3: different units"),
        ("name,x,y\na,1,2\nb,3,1\n,4,3\n", ":4: this looks like a row of totals"),
        ("name,x,y\n,4,3\na,1,2\nb,3,1\n", ":2: this looks like a row of totals"),
        ("x,y\n1,2\n3,1\n4,3\n", ":4: .* totals.* if it is a landmark, move it"),
        ("x,y\n1.11,2.22\n3.33,1.11\n0.55,7\n5.00,10.33\n", ":5: .* totals"),
        ("id,x,y\n1,1,2\n2,3,1\n3,1,1\n6,5,4\n", ":5: .* totals"),
        ("name,x,y\na,1,2\nb,3,1\nc,1,1\nd,2,5\nYhteensä,7,9\n", ":6: .* totals"),
    ],
)
def test_rows_that_may_not_match_the_header_are_refused_by_line(tmp_path, saved, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        read(tmp_path, saved)


@pytest.mark.parametrize(
    "saved",
    [
        "x,y\n0,0\n4,0\n0,3\n4,3\n",
        "name,x,y\na,1,2\nb,3,1\nc,4,3\n",
        "id,x,y\n1,1,2\n2,3,1\n3,4,3\n",
        "x,y\n1,1\n-1,1\n1,-1\n-1,-1\n0,0\n",
        "x,y\n4,3\n1,2\n3,1\n",
    ],
)
def test_a_landmark_that_happens_to_be_a_sum_is_kept(tmp_path, saved):
    assert len(read(tmp_path, saved)) == saved.count("\n") - 1


@pytest.mark.parametrize(
    ("header", "metres", "name"),
    [
        ("X (in),Y (in)", 0.0254, "inches"),
        ("x [inches],y [inch]", 0.0254, "inches"),
        ('x ("),y (")', 0.0254, "inches"),
        ("xInches,yInches", 0.0254, "inches"),
        ("x_mm,y_mm", 0.001, "millimetres"),
        ("x / cm,y / cm", 0.01, "centimetres"),
        ("X in feet,Y in feet", 0.3048, "feet"),
        ("x (US survey ft),y (US survey ft)", 1200 / 3937, "US survey feet"),
        ("# x [ft] y [ft]", 0.3048, "feet"),
        ("x,y\nmm,mm", 0.001, "millimetres"),
        ("x,y\n[in],[in]", 0.0254, "inches"),
        ("# x y\n# [cm] [cm]", 0.01, "centimetres"),
        ("# Units: in\nx,y", 0.0254, "inches"),
        ("Unit,mm\nx,y", 0.001, "millimetres"),
        ("All dimensions are in inches\nx,y", 0.0254, "inches"),
        ("Position (cm),\nx,y", 0.01, "centimetres"),
        ("# coordinates in ft", 0.3048, "feet"),
    ],
)
def test_a_stated_unit_is_converted_once(tmp_path, caplog, header, metres, name):
    (tmp_path / "marks.csv").write_text(f"{header}\n50,200\n240,-30\n")
    s = scenario(sensors__0__landmarks=tmp_path / "marks.csv", truth={"parameters": {"noise": 1}})
    for read_back in (s, tlqg.load_scenario(s.content)):
        expected = metres * np.array([[50, 200], [240, -30]])
        assert read_back.system.landmarks == pytest.approx(expected)
    [said] = caplog.messages
    assert "marks.csv:" in said and f"{name} were converted to metres" in said


@pytest.mark.parametrize(
    ("header", "base", "words"),
    [
        ("x (in),y (in)", yaml.safe_load(TEXT), "speaks of inches"),
        ("x (px),y (px)", "office", "speaks of px"),
        ("# taped out by hand, mm\nx,y", "office", "speaks of millimetres"),
    ],
)
def test_a_unit_that_is_not_certain_is_only_warned_of(tmp_path, caplog, header, base, words):
    (tmp_path / "marks.csv").write_text(f"{header}\n50,200\n")
    s = scenario(base, sensors__0__landmarks=tmp_path / "marks.csv")
    assert s.system.landmarks.tolist() == [[50, 200]]
    assert len(caplog.messages) == 1 and words in caplog.text


@pytest.mark.parametrize(
    ("limit", "words"),
    [({"max_range": 6}, "max_range (6)"), ({"field_of_view": "10 deg"}, "field_of_view (10 deg)")],
)
def test_a_sensor_that_never_reads_is_reported_once(caplog, limit, words):
    s = scenario(
        POINT,
        robot="unicycle",
        start__mean=[0, 0, 0],
        goal__state={"x": 4, "y": 0},
        sensors=[{"model": "position"}, {"model": "range", "landmarks": [[2, 90]], **limit}],
    )
    tlqg.plan(s), tlqg.solve(tlqg.build_model(s))
    [said] = caplog.messages
    assert "sensors[1]" in said and words in said and "is 90 from" in said and "units" in said


def test_mount_height_uses_each_landmarks_own_height():
    sensor = {"model": "range", "landmarks": [[3, 0, 5], [0, 5, 13]], "mount_height": 1}
    s = scenario(POINT, sensors=[sensor])
    for read_back in (s, tlqg.load_scenario(s.content)):
        assert read_back.system.linear_readings(np.zeros(2))[0] == pytest.approx([5, 13])
    s = scenario(POINT, sensors=[sensor | {"mount_height": None, "height": 0}])
    assert s.system.linear_readings(np.zeros(2))[0] == pytest.approx([3, 5])


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        ({"model": "range", "landmarks": [[3, 0]]}, "needs a z"),
        ({"model": "bearing", "landmarks": [[3, 0, 1]], "height": 1}, "conflicts with `height`"),
        ({"model": "position"}, "unknown key"),
    ],
)
def test_mount_height_is_refused_where_it_cannot_be_used(sensor, message):
    with pytest.raises(tlqg.ScenarioError, match=f"mount_height: {message}"):
        scenario(POINT, sensors=[sensor | {"mount_height": 1}])

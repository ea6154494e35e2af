import json

import pytest
from support import scenario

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
        ("x,y\n1,\n", ":2: column y: expected a plain number"),
        ("x,y\n1,nan\n", "expected a plain number"),
        ("x,y,x\n1,2,3\n", "named twice"),
        ("x (mm),y (m)\n1,2\n", "different units"),
        ("name,x,y\na,1,2\nb,3,1\nTotal,4,3\n", ":4: 'Total' looks like a row of totals"),
        ("x,y\n", "holds no landmarks"),
    ],
)
def test_an_ambiguous_table_is_refused(tmp_path, saved, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        read(tmp_path, saved)


@pytest.mark.parametrize("key", ["tags", "field-tags"])
def test_april_tag_layouts_old_and_new(tmp_path, key):
    tags = [
        {"ID": i, "pose": {"translation": {"x": x, "y": y, "z": 1}}}
        for i, (x, y) in enumerate(POINTS)
    ]
    assert read(tmp_path, json.dumps({key: tags}), "field.json") == POINTS

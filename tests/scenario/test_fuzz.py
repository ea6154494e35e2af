"""Whatever is fed to a reader, only ScenarioError comes out."""

import contextlib
import copy
import json
import re
import shutil

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from support import POINT, ROOT, SHELF, TEXT, scenario

import tlqg_pyomo as tlqg

WORDS = re.split(
    " ",
    "x y q vx nx 0 1 2 1e308 1e-320 .5 0x1 1j 9**9 + - * / ** ^ ( ) ( ) , . "
    "<= == sqrt( log( atan2( asin( std( lambda if not é ' # \x00",
)
SCALARS = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=5)
    | st.sampled_from(["x", "car", "range", "x <= 1", 0, 1, -1])
)
KEYS = st.sampled_from(
    [
        "x",
        "model",
        "steps",
        "weight",
        "require",
        "radius",
        "name",
        "cells",
        "image",
        "environment",
        "",
    ]
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=6,
)
EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 6),
        st.binary(max_size=3)
        | st.sampled_from([b"[", b"&a ", b"*a", b'"', b";", b": ", b"\n", b"- "]),
    ),
    min_size=1,
    max_size=3,
)
FULL = yaml.safe_load(TEXT) | {
    "name": "full",
    "sensors": [
        *yaml.safe_load(TEXT)["sensors"],
        {"model": "range", "landmarks": [[1, 1]], "max_range": 3},
    ],
    "limits": {"control_norm": 2, "controls": {"vx": [-1, 1]}},
    "constraints": {"a": SHELF["under_the_shelf"] | {"steps": [1, 2], "soft": 1}},
    "disable": ["a"],
    "obstacles": [
        {"polygon": [[5, 5], [6, 5], [6, 6]]},
        {"circle": {"center": [9, 9], "radius": 1}},
    ],
    "map": {
        "environment": {
            "min": [-9, -9],
            "max": [9, 9],
            "obstacles": [{"type": "box", "center": [3, 3], "size": [1, 1]}],
        }
    },
    "barrier": {"M1": 1, "q": 2},
    "waypoints": [[1, 1]],
    "solver": {"name": "ipopt", "options": {"tol": 1e-6, "mu_init": 0.1}},
    "execution": {"filter": "ekf", "replanning": "off", "tracking": {"state": [{"weight": 1}]}},
    "truth": {"parameters": {"q": 1}, "push": {"step": 1, "by": {"x": 1}}},
}


def places(tree):
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        yield tree, key
        if isinstance(value, dict | list):
            yield from places(value)


def changed(tree, where, value):
    tree = copy.deepcopy(tree)
    spots = list(places(tree))
    holder, key = spots[where % len(spots)]
    holder[key] = value
    return tree


def damaged(raw, edits):
    for share, cut, new in edits:
        at = int(share * len(raw))
        raw = raw[:at] + new + raw[at + cut :]
    return raw


def survives(read):
    """Either a scenario that can be stored, or a message."""
    try:
        found = read()
    except tlqg.ScenarioError as error:
        return bool(str(error))
    return bool(json.dumps(getattr(found, "scenario", found).content, allow_nan=False))


@settings(max_examples=300)
@given(st.lists(st.sampled_from(WORDS), max_size=9).map(" ".join) | st.text(max_size=12))
def test_formulas(text):
    assert survives(lambda: scenario(yaml.safe_load(TEXT), robot__next__x=text))


@pytest.mark.slow
@settings(max_examples=500)
@given(st.integers(0, 10_000), VALUES)
def test_any_value_in_any_place(where, value):
    assert survives(lambda: tlqg.load_scenario(changed(FULL, where, value)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    shutil.copytree(ROOT / "data" / "maps", folder, dirs_exist_ok=True)
    (folder / "robot.yaml").write_text(TEXT)
    (folder / "tags.json").write_text(
        json.dumps({"tags": [{"pose": {"translation": {"x": 1, "y": 2, "z": 3}}}]})
    )
    tlqg.plan(scenario(POINT, horizon=2)).save(folder / "plan.json")
    return folder


READERS = {
    "robot.yaml": lambda folder: tlqg.load_scenario(folder / "robot.yaml"),
    "office.yaml": lambda folder: scenario(POINT, map=folder / "office.yaml"),
    "office.pgm": lambda folder: scenario(POINT, map=folder / "office.yaml"),
    "office-markers.csv": lambda folder: scenario(
        sensors__0__landmarks=folder / "office-markers.csv"
    ),
    "tags.json": lambda folder: scenario(sensors__0__landmarks=folder / "tags.json"),
    "plan.json": lambda folder: tlqg.load_plan(folder / "plan.json"),
}


@contextlib.contextmanager
def holding(path, content):
    clean = path.read_bytes()
    path.write_bytes(content)
    try:
        yield
    finally:
        path.write_bytes(clean)


@pytest.mark.parametrize("name", READERS)
@settings(max_examples=100)
@given(edits=EDITS)
@pytest.mark.slow
def test_damaged_files(folder, name, edits):
    with holding(folder / name, damaged((folder / name).read_bytes(), edits)):
        assert survives(lambda: READERS[name](folder))


@settings(max_examples=100)
@given(where=st.integers(0, 10_000), value=VALUES)
@pytest.mark.slow
def test_any_value_in_a_plan(folder, where, value):
    stored = changed(json.loads((folder / "plan.json").read_text()), where, value)
    with holding(folder / "plan.json", json.dumps(stored).encode()):
        assert survives(lambda: READERS["plan.json"](folder))

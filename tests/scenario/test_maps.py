import numpy as np
import pytest
import yaml
from PIL import Image
from support import POINT, scenario

import tlqg_pyomo as tlqg

GREYS = np.array([[254, 0, 254], [254, 254, 205]], np.uint8)  # the top row first


def load(tmp_path, image, name="map.pgm", **meta):
    image.save(tmp_path / name) if image else None
    meta = {
        "image": name,
        "resolution": 1,
        "origin": [0, 0, 0],
        "negate": 0,
        "occupied_thresh": 0.65,
        "free_thresh": 0.196,
    } | meta
    (tmp_path / "map.yaml").write_text(yaml.safe_dump(meta))
    return scenario(POINT, map=tmp_path / "map.yaml")


def blocked(s, points=((0.5, 1.5), (1.5, 1.5), (2.5, 1.5), (0.5, 0.5), (1.5, 0.5), (2.5, 0.5))):
    return [int(s.world.overlaps(s.robot, np.array([point, point])).any()) for point in points]


@pytest.mark.parametrize(
    ("image", "name", "meta", "expected"),
    [
        (Image.fromarray(GREYS), "map.pgm", {}, [0, 1, 0, 0, 0, 1]),
        (Image.fromarray(GREYS), "map.pgm", {"free_thresh": 0.25}, [0, 1, 0, 0, 0, 1]),
        (
            Image.fromarray(255 - GREYS),
            "map.pgm",
            {"free_thresh": 0.25, "negate": 1},
            [0, 1, 0, 0, 0, 1],
        ),
        (
            Image.fromarray(GREYS),
            "map.pgm",
            {"free_thresh": 0.25, "mode": "scale"},
            [0, 1, 0, 0, 0, 0],
        ),
        (Image.fromarray(GREYS | 1), "map.pgm", {"free_thresh": 0}, [0, 1, 0, 0, 0, 1]),
        (Image.fromarray(GREYS & 252), "map.pgm", {"free_thresh": 0.2}, [0, 1, 0, 0, 0, 0]),
        (
            Image.fromarray(GREYS),
            "map.pgm",
            {"free_thresh": 1, "occupied_thresh": 1},
            [0, 1, 0, 0, 0, 1],
        ),
        (Image.fromarray(255 - GREYS), "map.png", {"negate": True}, [0, 1, 0, 0, 0, 1]),
        (Image.fromarray(GREYS).convert("RGB"), "map.png", {}, [0, 1, 0, 0, 0, 1]),
        (Image.fromarray(GREYS.astype(np.uint16) * 257), "map.png", {}, [0, 1, 0, 0, 0, 1]),
        (
            Image.fromarray(np.dstack([GREYS, [[0, 255, 255]] * 2]).astype(np.uint8)),
            "map.png",
            {"mode": "scale"},
            [1, 1, 0, 1, 0, 1],
        ),
        (
            Image.fromarray(np.array([[0, 100, 5], [255, 0, 50]], np.uint8)),
            "map.pgm",
            {"mode": "raw"},
            [0, 1, 0, 1, 0, 1],
        ),
    ],
)
def test_cells_are_read_as_map_server_reads_them(tmp_path, image, name, meta, expected):
    s = load(tmp_path, image, name, **meta)
    assert blocked(s) == blocked(tlqg.load_scenario(s.content)) == expected


def test_an_origin_with_yaw_turns_the_map_and_all_outside_is_blocked(tmp_path):
    s = load(tmp_path, Image.fromarray(GREYS), origin=[10, 0, np.pi / 2])
    assert blocked(s, [(9.5, 0.5), (8.5, 2.5), (8.5, 1.5), (10.5, 0.5), (500, 0)]) == [
        0,
        0,
        1,
        1,
        1,
    ]


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (None, "no file"),
        (b"P5\n9 9\n255\n\xfe\xfe", "truncated"),
        (b"hello", "not a PGM"),
        (b"P5\n10001 10001\n255\n", "100 million"),
    ],
)
def test_a_bad_image_is_refused(tmp_path, raw, message):
    if raw:
        (tmp_path / "map.pgm").write_bytes(raw)
    with pytest.raises(tlqg.ScenarioError, match=rf"map.yaml:\d: image: .*{message}"):
        load(tmp_path, None)


def test_a_dynobench_box_has_its_full_size(tmp_path):
    box = {"type": "box", "center": [3, 3], "size": [2, 1]}
    (tmp_path / "env.yaml").write_text(
        yaml.safe_dump({"environment": {"min": [0, 0], "max": [6, 6], "obstacles": [box]}})
    )
    s = scenario(POINT, map=tmp_path / "env.yaml")
    assert blocked(s, [(3.9, 3.4), (4.1, 3), (3, 3.6), (6.05, 3), (-3, 3)]) == [1, 0, 0, 1, 1]


def test_a_polygon_may_not_cross_itself():
    with pytest.raises(
        tlqg.ScenarioError, match=r"obstacles\[0\].polygon: the polygon crosses itself"
    ):
        scenario(POINT, obstacles=[{"polygon": [[0, 0], [1, 1], [1, 0], [0, 1]]}])


@pytest.mark.parametrize("yaw", ["-nan", "nan", np.nan, "NaN", "-nan(ind)", "-1.#IND00"])
def test_a_yaw_that_is_not_a_number_is_read_as_zero(tmp_path, caplog, yaw):
    s = load(tmp_path, Image.fromarray(GREYS), origin=[0, 0, yaw])
    assert blocked(s) == blocked(tlqg.load_scenario(s.content)) == [0, 1, 0, 0, 0, 1]
    assert len(caplog.messages) == 1 and "origin[2]: the yaw" in caplog.text
    with pytest.raises(tlqg.ScenarioError, match=r"origin\[0\]"):
        load(tmp_path, None, origin=[yaw, 0, 0])


def test_a_yaw_in_degrees(tmp_path, caplog):
    s = load(tmp_path, Image.fromarray(GREYS), origin=[0, 0, "90 deg"])
    assert s.content["map"]["origin"][2] == pytest.approx(np.pi / 2) and not caplog.messages
    with pytest.raises(tlqg.ScenarioError, match=r"origin\[2\]: 90 radians .* in degrees"):
        load(tmp_path, None, origin=[0, 0, 90])


@pytest.mark.parametrize(
    "named",
    ["/robot/maps/map.pgm", r"C:\Users\me\map.pgm", "~/map.pgm", "package://nav/maps/map.pgm"],
)
def test_an_image_on_another_computer_is_found_beside_the_map(tmp_path, caplog, named):
    Image.fromarray(GREYS).save(tmp_path / "map.pgm")
    assert blocked(load(tmp_path, None, named)) == [0, 1, 0, 0, 0, 1]
    assert len(caplog.messages) == 1 and "beside the map" in caplog.text


def test_a_plan_keeps_out_of_unexplored_cells_that_the_threshold_would_free(tmp_path, caplog):
    greys = np.full((5, 8), 254, np.uint8)
    greys[:, 4] = 205
    s = load(tmp_path, Image.fromarray(greys), origin=[-2, -1.5, 0], free_thresh=0.25)
    assert s.map.grid.unknown[:, 4].all() and not caplog.messages
    with pytest.raises(tlqg.PlanningError, match="no route"):
        tlqg.plan(s)


def test_a_threshold_that_frees_nothing_says_which_would(tmp_path):
    with pytest.raises(tlqg.ScenarioError, match="no free cell.*raise free_thresh to 0.004"):
        load(tmp_path, Image.fromarray(GREYS), free_thresh=0)
    assert blocked(load(tmp_path, None, free_thresh=0.004)) == [0, 1, 0, 0, 0, 1]


def test_graded_cells_are_named_with_the_threshold_that_frees_them(tmp_path, caplog):
    greys = np.full((5, 8), 255, np.uint8)
    greys[:, 4], greys[0, :2] = 170, [0, 190]
    meta = {"origin": [-2, -2.5, 0], "mode": "scale"}
    s, words = load(tmp_path, Image.fromarray(greys), **meta), "raise free_thresh to 0.334"
    assert len(caplog.messages) == 1 and "mode: scale" in caplog.text and words in caplog.text
    with pytest.raises(tlqg.PlanningError, match=f"no route.*mode: scale.*{words}"):
        tlqg.plan(s)
    caplog.clear()
    freed = load(tmp_path, None, free_thresh=0.334, **meta)
    assert blocked(freed, [(2.5, 0), (-1.5, 2)]) == [0, 1] and not caplog.messages

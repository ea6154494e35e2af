import json

import numpy as np
import pytest
import yaml
from support import POINT, TEXT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.scenario import bundled
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.text import read_text


def load(tmp_path, content, name="robot.yaml"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tlqg.load_scenario(tmp_path / name)


def fingerprint(s):
    return np.r_[
        s.robot.move(np.ones(2), np.ones(2), np.ones(2))[0],
        s.system.information(np.ones((1, 2))).ravel(),
        s.dt,
    ]


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        ("\ufeff" + TEXT).encode("utf-16-be"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        ("# Größe\n" + TEXT).encode("cp1252"),
        TEXT.replace("**", "^"),
        TEXT.replace(" - ", " \u2212 ").replace("dt: 1", "dt:\u00a01"),
        TEXT.replace("horizon:", "Horizon:").replace("states:", "STATES:"),
        TEXT.replace("{q: 2e-2}", "\n  q: 0,02"),
        TEXT.replace("horizon: 6", 'horizon: "6.0"'),
        json.dumps(yaml.safe_load(TEXT), indent="\t"),
        *(
            TEXT.replace("q*", f"{name}*").replace("q:", f"{name}:")
            for name in ("lambda", "E", "gamma", "no", "σ")
        ),
    ],
    ids=range(17),
)
def test_a_file_as_people_save_it_reads_the_same(tmp_path, saved):
    assert fingerprint(load(tmp_path, saved)) == pytest.approx(fingerprint(load(tmp_path, TEXT)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("word", ["Tür", "90°", "“a”", "€", "ÉTÉ", "x²"])
@pytest.mark.parametrize("form", ["a: {}\n", "a: {}\n\n", "{};x;y\n1;2;3\n"])
def test_even_a_short_file_keeps_its_letters(tmp_path, form, word, encoding):
    (path := tmp_path / "short.txt").write_bytes(form.format(word).encode(encoding))
    assert read_text(path) == form.format(word)


@pytest.mark.parametrize("raw", [TEXT.encode("utf-16-be"), TEXT.encode("utf-16-le"), b"\x81\x8d"])
def test_text_in_no_known_encoding_is_refused(tmp_path, raw):
    with pytest.raises(tlqg.ScenarioError, match="robot.yaml: .*save it as UTF-8"):
        load(tmp_path, raw)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizn", r":2: horizn: unknown key 'horizn'; did you mean 'horizon'"),
        ("horizon: 6", "horizon: 6\ndt: 2", r":3: dt: repeated key, first at .*:1"),
        (
            "mean: [0, 0]",
            "mean: [0, 0, 0]",
            r":18: start.mean: expected 2 values \(x, y\), found 3",
        ),
        (
            "range: d +",
            "range: dd +",
            r":17: sensors\[0\].measure.range: unknown name 'dd'; did you mean 'd'",
        ),
        (
            "std: [0.1, 0.1]",
            "covariance: [[1, 2], [2, 1]]",
            r":18: start.covariance: .*not positive semidefinite",
        ),
        ("std: [0.1, 0.1]", "covariance: [[1e-9, 0], [0, -1e-12]]", r"not positive semidefinite"),
        ("std: [0.1, 0.1]", "covariance: [[1, 0.5], [0, 1]]", r"not symmetric"),
        ("radius: 0.3", "radius: .nan", r":19: goal.radius: nan is not a usable number"),
        ("radius: 0.3", "radius: NaN", r":19: goal.radius: expected a number"),
        ("control: 1", "control: 0,5", r"decimal comma"),
        ("dt: 1", "dt: 1,000", r":1: dt: the comma in '1,000' is ambiguous"),
        (" + 0.05*d*n", "", r":12: sensors\[0\]: the reading 'range' has no noise"),
        ("0.05*d*n", "0.05*d*n\n    again: x + n", r"a mix of its readings has no noise"),
        ("q*nx", "__import__('os').system('true')", r":9: robot.next.x: .* not allowed"),
        ("q*nx", "x.real", r":9: robot.next.x: this is not a formula"),
        ("q*nx", "np.cos(x)", r"write cos\(...\) with no module"),
        ("q*nx", "(x < 3)", r"a comparison has no value"),
        ("dt: 1", "dt: 1\nconstraints: {c: y = 3}", r"compares with <=, >= or =="),
        ("dt: 1", "dt: 1\nconstraints: {c: cov(x, y) <= 3}", r"put quotes round"),
        ("dt: 1", "dt: 1\nconstraints: {c: {require: cov(x, y) <= 3}}", r"put quotes round"),
        ("state: [2, 0]", "state: {x:2, y: 0}", r"space after the colon"),
        ("[[1, 2]]", "[[1, 2], [4, 0,5]]", r"landmarks\[1\]: has a z where others have none"),
        ("dt: 1", "format: 1\ncontrols: []", r"this is a plan, not a scenario"),
        ("q*nx", "eval(x)", r"unknown function 'eval'"),
        ("q*nx", "9**9**9**9", r":9: robot.next.x: .*too large"),
        ("q*nx", "2 x", r"write every \*"),
        ("q*nx", "(" * 101 + "x" + ")" * 101, r"over 100 levels deep"),
        ("q*nx", "-" * 200 + "x", r"over 100 levels deep"),
        ("q*nx", "x + " * 2500 + "x", r"over 10,000 characters"),
        ("q*nx", "sqrt(-1 - x**2)", r":4: robot: its formulas .* undefined"),
        ("horizon: 6", "horizon: 5001", r":2: horizon: must be at most 5000"),
        ("[x, y]", str([f"s{i}" for i in range(201)]), r":5: robot.states: found 201 states"),
        ("[vx, vy]", "[vx, x]", r"'x' is already in use"),
        ("dt: 1", "dt: !!python/object/apply:os.getcwd []", r"tag .* is not allowed"),
        ("  controls", "\tcontrols", r":6: not valid YAML .* spaces, not tabs"),
        ("dt: 1", "dt: " + "[" * 5000 + "]" * 5000, r":1: .*nest"),
        ("dt: 1", "dt: 1\n#" + "x" * 5_000_000, r"larger than the limit of 5 MB"),
        (
            "dt: 1",
            "a0: &a0 [x, x]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40)),
            r"aliases expand",
        ),
        (
            "dt: 1",
            "dt: 1\ndisable: [gaol]",
            r":2: disable\[0\]: .*did you mean 'goal'\? Known: goal, .*control_norm",
        ),
        ("dt: 1", "dt: 1\nconstraints: {a: {require: x < 1}}", r"expected one comparison"),
        (
            "dt: 1",
            "dt: 1\nconstraints: {a: {require: x <= 1, steps: [1, 7]}}",
            r"steps\[1\]: must be at most 6",
        ),
        ("dt: 1", "dt: 1\nconstraints: {a: 1 <= 2}", r"depends on no state"),
    ],
    ids=lambda value: value[:16],
)
def test_bad_input_names_place_and_cause(tmp_path, old, new, message):
    with pytest.raises(tlqg.ScenarioError, match=message) as caught:
        load(tmp_path, TEXT.replace(old, new, 1))
    assert "robot.yaml" in str(caught.value)


def test_a_long_sum_is_not_a_deep_formula(tmp_path):
    s = load(tmp_path, TEXT.replace("q*nx", "q*nx" + " + 1" * 300))
    assert s.robot.move(np.zeros(2), np.zeros(2), np.zeros(2))[0][0] == 300


def test_weights_vary_by_step():
    s = scenario(
        POINT,
        cost__uncertainty=[{"weight": 1}, {"steps": [3, 4], "weight": [5, 6]}],
        cost__final_uncertainty=9,
    )
    assert s.uncertainty_weights[:, 1, 1].tolist() == [1, 1, 6, 6, 1, 1, 1, 9]


def test_bundled_sensors_take_the_robots_own_names():
    robot = {
        "states": ["east", "north", "d"],
        "controls": ["a"],
        "angles": ["d"],
        "next": {"east": "east + a", "north": "north", "d": "d"},
    }
    s = scenario(
        robot=robot, sensors=[{"model": "range-bearing", "landmarks": [[3, 4]], "height": 0}]
    )
    assert s.system.linear_readings(np.array([0, 0, 0.5]))[0] == pytest.approx(
        [5, np.arctan2(4, 3) - 0.5]
    )


@pytest.mark.parametrize("name", bundled.files("scenarios"))
def test_an_example_survives_as_plain_data(name):
    s = tlqg.load_scenario(name)
    again = tlqg.load_scenario(json.loads(json.dumps(s.content, allow_nan=False)))
    assert again.content == s.content
    assert again.at_start.information(s.mean[None]) == pytest.approx(
        s.at_start.information(s.mean[None])
    )


def test_an_angle_may_be_written_with_pi_but_not_in_degrees():
    assert scenario(start__mean=[0, 0, "-pi/2"]).mean[2] == pytest.approx(-1.5707963)
    with pytest.raises(tlqg.ScenarioError, match="field_of_view: 90 radians .* '90 deg'"):
        scenario(sensors__0__field_of_view=90)


def test_a_covariance_that_float32_made_indefinite_is_mended():
    spread = np.array([0.1, 0.7, 0.03])
    rounded = np.outer(spread, spread).astype(np.float32).astype(float)
    assert np.linalg.eigvalsh(rounded / np.outer(spread, spread)).min() < -1e-9
    P = scenario(start={"mean": [0, 0, 0], "covariance": rounded}).covariance
    assert P == pytest.approx(rounded, rel=1e-6) and np.linalg.eigvalsh(P).min() > -1e-15


def test_a_key_is_looked_up_in_any_letter_case():
    root = document.parse("Cost:\n  TERMS: {a: 2}\nhorizon: ' Auto'\n", "a.yaml")
    assert root.require("cost", "terms", "a").optional(Entry.integer, 1, 3) == 2
    assert root.spelling("cost") == "Cost" and root.get("horizon").says("auto")
    assert root.get("goal", "radius").optional(Entry.number) is None
    assert root.get("goal", "radius").otherwise(3).number() == 3
    with pytest.raises(tlqg.ScenarioError, match="a.yaml:2: Cost.TERMS: the key 'b' is missing"):
        root.require("cost", "terms", "b")
    with pytest.raises(tlqg.ScenarioError, match="a.yaml:2: DT: this key is given twice"):
        document.parse("dt: 1\nDT: 2\n", "a.yaml").get("dt")


def test_anchors_merge_and_a_second_document_is_refused():
    text = "---\na: &a {x: 1, y: [2, {}]}\nb: {<<: *a, x: 3}\n---\n"
    assert document.parse(text, "a.yaml").plain() == yaml.safe_load(text.removesuffix("---\n"))
    with pytest.raises(tlqg.ScenarioError, match="a.yaml:5: a second YAML document"):
        document.parse(text + "c: 1\n", "a.yaml")

import importlib.util
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from se23_estimator import Config, InputError, load_config
from se23_estimator.core.parameters import values_of
from se23_estimator.files.parameter_files import config_from, read_parameters
from se23_estimator.files.yaml_files import parse_yaml
from support.variants import ANY_TEXT, YAML_TEXT

ROOT = Path(__file__).parents[2]
CLEAN = """\
/**:
  ros__parameters:
    estimator: ppf_kalman
    gains:
      k_w: 3
      k_v: 0.25
    imu.gyro_bias_walk: 1e-9
    initial:
      position: [1, 2.5, -3]
"""
EXPECTED = Config().updated(
    {
        "estimator": "ppf_kalman",
        "gains.k_w": 3.0,
        "gains.k_v": 0.25,
        "imu.gyro_bias_walk": 1e-9,
        "initial.position": (1.0, 2.5, -3.0),
    }
)


@pytest.mark.parametrize("variant", [*ANY_TEXT, *YAML_TEXT])
def test_a_parameter_file_means_the_same_however_it_was_saved(tmp_path, variant):
    (tmp_path / "p.yaml").write_bytes({**ANY_TEXT, **YAML_TEXT}[variant](CLEAN))
    assert load_config(tmp_path / "p.yaml") == EXPECTED


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("gains.kw:=3", "did you mean gains.k_w"),
        ("k_w:=3", "did you mean gains.k_w"),
        ("gains.k_w:=-1", "gains.k_w .* negative"),
        ("gains.k_w:=fast", "gains.k_w must be a finite number"),
        ("gains.k_w:=nan", "gains.k_w must be a finite number"),
        ("gains.k_w:=1,000", "ambiguous"),
        ("estimator:=ppf_kalmann", "did you mean ppf_kalman"),
        ("initial.position:=[1, two, 3]", "initial.position"),
        ("initial.position:=[1, 2]", "list of 3"),
        ("initial.orientation_xyzw:=[0,0,0,0]", "length 0"),
        ("path_length:=2.5", "whole number"),
        ("publish_tf:=maybe", "true or false"),
        ("ppf.position_delta:=0", "only estimator paper"),
        ("odom_frame:=map", "different frames"),
        ("gains.k_w=3", "name:=value"),
    ],
)
def test_a_bad_parameter_is_refused_by_name(assignment, words):
    with pytest.raises(InputError, match=words):
        config_from(None, [assignment])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("rate: !!python/object/apply:os.getcwd []", "not allowed"),
        ("rate: 1\nrate: 2", "p.yaml:2: 'rate' is given twice"),
        ("gains.k_w: 1\ngains: {k_w: 2}", "given twice"),
        ("rate: [1", "not valid YAML"),
        ("rate=100\nestimator: ppf", "not valid YAML"),
        ("a: " + "[" * 40, "nested more than"),
        ("a: " + "[" * 100_000, "nest"),
        ("a: &a [*a]", "aliases"),
        (
            "0: &0 [x]\n" + "".join(f"{i + 1}: &{i + 1} [{f'*{i}, ' * 9}]\n" for i in range(9)),
            "aliases",
        ),
        ("/**:\n  ros__parameters:\n  rate: 5", "indentation"),
    ],
    ids=lambda value: value[:20],
)
def test_a_broken_or_hostile_file_is_refused(tmp_path, text, words):
    (tmp_path / "p.yaml").write_text(text)
    with pytest.raises(InputError, match=words):
        load_config(tmp_path / "p.yaml")


def test_each_node_reads_its_own_section_over_the_wildcard(tmp_path):
    section = "{}:\n  ros__parameters: {{rate: {}}}\n".format
    path = tmp_path / "p.yaml"
    path.write_text(section("/a/se23_estimator", 1) + section("/**", 2) + section("camera", 3))
    assert read_parameters(path, "/a/se23_estimator") == read_parameters(path) == {"rate": "1"}
    assert read_parameters(path, "/b/se23_estimator") == {"rate": "2"}


@given(st.text(st.sampled_from(list("ab1.,;:-[]{}&*!#%|>\"' \t\n\x00é")), max_size=40))
def test_any_text_parses_or_is_refused_in_words(text):
    try:
        parsed = parse_yaml(text, "file")
    except InputError as error:
        parsed = str(error)
    assert isinstance(parsed, dict | list | str | None)


@given(
    st.sampled_from(sorted(values_of(Config()))),
    st.recursive(st.none() | st.booleans() | st.floats() | st.integers() | st.text(), st.lists),
)
def test_any_value_gives_a_checked_config_or_an_error_with_the_name(name, value):
    try:
        outcome = Config().updated({name: value})
    except InputError as error:
        outcome = str(error)
    assert name in outcome if isinstance(outcome, str) else outcome.updated({}) == outcome


def test_the_shipped_defaults_and_their_page_are_those_of_the_code():
    spec = importlib.util.spec_from_file_location("writer", ROOT / "tools/write_parameters.py")
    writer = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(writer)
    assert load_config(ROOT / "config/default.yaml") == Config()
    for path, render in writer.FILES.items():
        assert (ROOT / path).read_text() == render(), "run `make docs`"

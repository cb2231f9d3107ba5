import importlib.util
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from se23_estimator import Config, InputError, load_config
from se23_estimator.core.parameters import values_of
from se23_estimator.files.parameter_files import config_from, read_sources, settings_from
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
        config_from([], [assignment])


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
    assert for_node([path], "/a/se23_estimator")[0].rate == load_config(path).rate == 1.0
    assert for_node([path], "/b/se23_estimator")[0].rate == 2.0


def for_node(sources, node="/se23_estimator"):
    return settings_from(Config(), read_sources(sources, node))


def shared(tmp_path, *lines, section="/**"):
    text = "".join(f"    {line}\n" for line in lines)
    (tmp_path / "p.yaml").write_text(f"{section}:\n  ros__parameters:\n{text}")
    return tmp_path / "p.yaml"


@pytest.mark.parametrize(
    "name",
    [
        *("wheel_separation", "base_frame_id", "odom_frame_id", "robot_base_frame", "frame_id"),
        *("publish_rate", "publish_odom", "map_file_name", "map_topic", "timeout", "unit"),
        *("time_offset", "imu.frame_id", "imu_topic", "camera.rate", "tag_family", "frequency"),
    ],
)
def test_another_nodes_name_is_ignored_only_where_other_nodes_get_it_too(tmp_path, caplog, name):
    path = shared(tmp_path, f"{name}: 1", f"{name}: [2]", "rate: 50")
    for sources in ([path], [f"{name}:=[1", "rate:=50"]):
        config, note = for_node(sources)
        assert (config, repr(name) in note) == (Config().updated({"rate": 50}), True)
    assert (load_config(path).rate, len(caplog.records)) == (50.0, 1)
    for sources in (
        [f"se23_estimator:{name}:=1"],
        [shared(tmp_path, f"{name}: 1", section="se23_estimator")],
    ):
        with pytest.raises(InputError, match="unknown parameter"):
            for_node(sources)


@pytest.mark.parametrize(
    "name",
    [
        *("gains.kw", "gain.k_w", "gains_k_w", "k_w", "gains", "estimater", "raet", "mapfile"),
        *("base_fram", "imu.gyro_noise", "gyro_noise_density", "features.std", "publish_tfs"),
    ],
)
def test_a_near_miss_of_our_own_names_is_refused_even_where_shared(tmp_path, name):
    for sources in ([shared(tmp_path, f"{name}: 1")], [f"{name}:=1"]):
        with pytest.raises(InputError, match="did you mean"):
            for_node(sources)


def test_an_emptied_group_leaves_its_defaults(tmp_path):
    path = shared(tmp_path, "ppf:", "  # position_final: 1", "imu: {}", "rate: 25")
    assert for_node([path]) == (Config().updated({"rate": 25}), "")


@pytest.mark.parametrize(
    ("assignment", "value"),
    [
        ("map_frame:=world\n...\n", "world"),
        ("odom_frame:=''\n", ""),
        ("odom_frame:=", ""),
        ("map_frame:=010", "010"),
        ("map_frame:=no", "no"),
        ("map_file:=run #2/[a].csv", "run #2/[a].csv"),
        ("map_file:=(old)", "(old)"),
        ("initial.position:=- 1.0\n- 2.0\n- 3.0\n", (1.0, 2.0, 3.0)),
        ("initial.position:=!!python/tuple\n- 1.0\n- 2.0\n- 3.0\n", (1.0, 2.0, 3.0)),
        ("initial.position:=(1.0, 2.0, 3.0)", (1.0, 2.0, 3.0)),
    ],
)
def test_values_read_as_launch_writes_them_and_as_people_type_them(assignment, value):
    assert values_of(for_node([assignment])[0])[assignment.partition(":=")[0]] == value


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
@pytest.mark.long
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


def test_sources_come_from_a_shared_section_and_a_drivers_publish_odom_tf_is_left_to_it(tmp_path):
    path = tmp_path / "robot.yaml"
    path.write_text(
        "/**: {ros__parameters: {publish_odom_tf: true, sources: {GPS: {type: pose, topic: /Fix}}}}"
    )
    config, note = for_node([path, "sources.gps.time_offset:=-0.1"])
    gps = config.sources["gps"]
    assert (gps.type, gps.topic, gps.time_offset) == ("pose", "/Fix", -0.1)
    assert (config.publish_odom_tf, "needs odom_frame" in note) == (False, True)
    assert for_node([path, "odom_frame:=odom"])[0].publish_odom_tf
    with pytest.raises(InputError, match=r"sources\.gps\.type"):
        for_node(["source.gps.type:=pose"])


@pytest.mark.parametrize("name", ["default", "autopilot", "paper", "wheeled"])
def test_no_parameter_of_our_own_files_is_taken_for_another_nodes(name):
    given = read_sources([ROOT / "config" / f"{name}.yaml"], "/se23_estimator")
    assert settings_from(Config(), given)[1] == ""

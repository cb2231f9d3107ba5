import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from se23_estimator import Estimator, InputError, load_map
from se23_estimator.files.maps import map_as_csv
from se23_estimator.files.tag_maps import load_tag_map
from se23_estimator.files.yaml_files import parse_yaml
from support.variants import ANY_TEXT, CSV_TEXT, YAML_TEXT

EXPECTED = {7: (1.5, -2.0, 0.125), 12: (500000.25, 5400000.5, 3.0)}
CSV = "id,x,y,z\n7,1.5,-2,0.125\n12,500000.25,5400000.5,3\n"
YAML = """\
landmarks:
  - id: 7
    position: [1.5, -2, 0.125]
  - id: 12
    x: 500000.25
    y: 5400000.5
    z: 3
"""
TAGS = "tags:\n  - id: 3\n    size: 0.2\n    position: [1.5, 0, 1]\n    rpy_degrees: [90, 0, -90]\n"


def saved(folder, name, data):
    (folder / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return folder / name


@pytest.mark.parametrize("variant", [*ANY_TEXT, *CSV_TEXT])
def test_a_csv_map_means_the_same_however_it_was_saved(tmp_path, variant):
    assert load_map(saved(tmp_path, "m.csv", {**ANY_TEXT, **CSV_TEXT}[variant](CSV))) == EXPECTED


@pytest.mark.parametrize("variant", [*ANY_TEXT, *YAML_TEXT])
def test_yaml_maps_mean_the_same_however_they_were_saved(tmp_path, variant):
    save = {**ANY_TEXT, **YAML_TEXT}[variant]
    assert load_map(saved(tmp_path, "m.yaml", save(YAML))) == EXPECTED
    top_left = load_tag_map(saved(tmp_path, "t.yaml", save(TAGS)))[3].corners[0]
    assert top_left == pytest.approx((1.5, 0.1, 1.1))


def test_a_note_under_a_map_is_named_by_file_and_line(tmp_path, caplog):
    assert load_map(saved(tmp_path, "m.csv", CSV + "surveyed in May\n")) == EXPECTED
    assert "m.csv:4" in caplog.text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CSV + "13,1.0,2", "m.csv:4: .* ends after 3"),
        (CSV + "13,1.0,2,nan\n", "m.csv:4"),
        (CSV + "13,1,5,2,5,3,5\n", "m.csv:4"),
        (CSV + "1.5,1,2,3\n", "m.csv:4: .* whole number"),
        (CSV + "7,0,0,0\n", "m.csv:4: id 7 is given twice"),
        ("id,x,y,z\n6,1.5,oops,3\n7,1.5,2,3\n", "m.csv:2"),
        ("id;x;y;z\n1;0,5;0,25;1.234\n", "m.csv:2: .* ambiguous"),
        ("id,x,y\n1,2,3\n", "lacks z"),
        ("a,b,c,d\n1,2,3,4\n", "columns id,x,y,z"),
        ("id,x,y,z\n", "no rows"),
        (b"PK\x03\x04\x00\x00" + bytes(range(1, 200)), "save it as CSV"),
        ("1,0,0,0\n" * 1_000_200, "limit of 1000000"),
    ],
    ids=lambda value: repr(value[-16:]),
)
def test_a_broken_map_is_refused_by_its_cause(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        load_map(saved(tmp_path, "m.csv", text))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TAGS.replace("size", "sise"), "did you mean size"),
        (TAGS.replace("0.2", "200"), "in metres"),
        (TAGS + TAGS.removeprefix("tags:\n"), "given twice"),
        (TAGS.partition("    rpy")[0], "either orientation_xyzw or rpy_degrees"),
    ],
)
def test_a_broken_tag_map_is_refused_by_its_cause(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        load_tag_map(saved(tmp_path, "t.yaml", text))


coordinates = st.integers(-(10**12), 10**12).map(lambda micrometres: micrometres / 1e6)


@given(
    st.dictionaries(st.integers(0, 2**62), st.tuples(*[coordinates] * 3), min_size=1),
    st.sampled_from([*ANY_TEXT.values(), *CSV_TEXT.values()]),
)
def test_any_saved_map_loads_whole(tmp_path, landmarks, save):
    assert load_map(saved(tmp_path, "m.csv", save(map_as_csv(landmarks)))) == landmarks


@given(st.binary(max_size=30) | st.text(list('idxyz019.,;e-"# \t\n'), max_size=60).map(str.encode))
def test_any_bytes_load_or_are_refused_in_words(tmp_path, data):
    for name in ("m.csv", "m.yaml"):
        try:
            assert load_map(saved(tmp_path, name, data))
        except InputError as error:
            assert name in str(error)  # noqa: PT017


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("map.csv", "id,x,y,z,StdDev [m]\n1,0,0,0,0.03\n2,1,0,0,\n"),
        ("map.csv", "stddev,z,y,x,id\n0.03,0,0,0,1\n,0,0,1,2\n"),
        (
            "map.yaml",
            "- {id: 1, position: [0, 0, 0], stddev: 0.03}\n- {id: 2, position: [1, 0, 0]}",
        ),
    ],
)
def test_a_map_may_give_each_points_deviation_and_is_saved_with_it(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    loaded = load_map(tmp_path / name)
    assert (loaded, loaded.stddevs) == ({1: (0, 0, 0), 2: (1, 0, 0)}, {1: 0.03})
    (tmp_path / "saved.csv").write_text(map_as_csv(Estimator(landmarks=loaded).landmarks()))
    assert load_map(tmp_path / "saved.csv").stddevs == {1: 0.03}
    (tmp_path / name).write_text(text.replace("0.03", "-0.03"))
    with pytest.raises(InputError, match="stddev must be from 0"):
        load_map(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "text", "meant"),
    [
        ("map.csv", "id,x,y,z,Std Dev\n1,0,0,0,0.03\n", "std_dev"),
        ("map.yaml", "- {id: 1, position: [0, 0, 0], sigma: 0.03}", "sigma"),
        ("map.yaml", "map_stddev: 0.03\nlandmarks: {1: [0, 0, 0]}", "map_stddev"),
    ],
)
def test_a_deviation_under_another_name_is_not_ignored_in_silence(
    tmp_path, caplog, name, text, meant
):
    (tmp_path / name).write_text(text)
    assert load_map(tmp_path / name) == {1: (0, 0, 0)}
    assert f"{meant!r} is ignored" in caplog.text


def test_a_line_of_millions_of_columns_is_refused_by_its_limit(tmp_path):
    (tmp_path / "map.csv").write_text("id,x,y,z\n" + "1," * 2_000_000 + "\n")
    with pytest.raises(InputError, match=r"map.csv:2: .*100,000 characters"):
        load_map(tmp_path / "map.csv")


TAG = "  - {id: %d, size: 0.2, position: [0, 0, 1], rpy_degrees: [90, 0, 0]%s}\n"


def test_a_tags_deviations_go_over_the_files_and_those_over_a_tape_measures(tmp_path):
    tags = "tags:\n" + TAG % (3, "") + TAG % (17, ", position_stddev: 0")
    (tmp_path / "tags.yaml").write_text("position_stddev: 0.005\n" + tags)
    loaded = load_tag_map(tmp_path / "tags.yaml")
    assert [tag.position_stddev for tag in loaded.values()] == [0.005, 0.0]
    assert loaded[3].rotation_stddev == pytest.approx(np.radians(1.5))


@pytest.mark.parametrize("fault", [", position_stddev: -1", ", sise: 2", ", orientation_xyzw: []"])
def test_a_fault_in_a_tag_map_names_the_id_and_the_line(tmp_path, fault):
    (tmp_path / "tags.yaml").write_text("# The hall\ntags:\n" + TAG % (3, "") + TAG % (17, fault))
    with pytest.raises(InputError, match=r"tags.yaml:4: tag 17: "):
        load_tag_map(tmp_path / "tags.yaml")


@pytest.mark.parametrize(
    "text",
    [
        "id,x [mm],y [mm],z [mm],stddev [mm]\n0,1000,2000,3000,20\n",
        "id;X (m);Y (m);Z (m);stddev (in centimetres)\n0;1;2;3;2\n",
        "id,x (east),y,z,stddev\n0,1,2,3,0.02\n",
    ],
)
def test_the_units_in_a_maps_header_are_converted(tmp_path, text):
    found = load_map(saved(tmp_path, "m.csv", text))
    assert (*found[0], found.stddevs[0]) == pytest.approx((1.0, 2.0, 3.0, 0.02))


def test_a_column_with_no_unit_among_millimetres_is_refused(tmp_path):
    with pytest.raises(InputError, match="stddev has no unit"):
        load_map(saved(tmp_path, "m.csv", "id,x [mm],y [mm],z [mm],stddev\n0,1,2,3,20\n"))


def test_one_point_over_the_limit_is_refused_before_any_row_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr("se23_estimator.files.maps.Table", None)
    with pytest.raises(InputError, match="more than the limit"):
        load_map(saved(tmp_path, "m.csv", "id,x,y,z\n" + "0,1,2,3\n" * 1_000_001))


@pytest.mark.parametrize(
    ("written", "position"),
    [
        ("[1,2, 3]", (1.0, 2.0, 3.0)),
        ("[1, 2,3]", (1.0, 2.0, 3.0)),
        ("[1,5, 2, -3,25]", (1.5, 2.0, -3.25)),
        ("[1,5; 2; -3,25]", (1.5, 2.0, -3.25)),
    ],
)
def test_a_yaml_list_is_read_as_it_stands_unless_only_decimal_commas_fit(
    tmp_path, written, position
):
    text = f"landmarks:\n  - {{id: 7, position: {written}}}\n"
    assert load_map(saved(tmp_path, "m.yaml", text)) == {7: position}


def test_quoted_text_in_yaml_is_never_rewritten():
    assert parse_yaml('name: "dock [1,2, 3] and [0,5; 1]"', "x") == {
        "name": "dock [1,2, 3] and [0,5; 1]"
    }


@pytest.mark.parametrize(
    "text",
    [
        'id,note,x,y,z\n7,"by the door,\nthe ""old"" one",1.5,-2,0.125\n12,,1,2,3\n',
        'id;x;y;z;"note\n(optional)"\r\n7;1,5;-2;0,125;"a\r\n\r\nb"\r\n12;1;2;3;\r\n',
        'id,x,y,z,note\n7,1.5,-2,0.125,"\n12,1,2,3,"\n',
        'id,x,y,z,note\n7,1.5,-2,0.125,6" pipe\n12,1,2,3,8"\n',
    ],
)
def test_a_quoted_line_break_ends_no_row_and_a_stray_quote_hides_none(tmp_path, text):
    assert load_map(saved(tmp_path, "m.csv", text)) == {7: (1.5, -2.0, 0.125), 12: (1.0, 2.0, 3.0)}


def test_an_error_below_a_quoted_line_break_names_the_right_line(tmp_path):
    with pytest.raises(InputError, match=r"m\.csv:4"):
        load_map(
            saved(tmp_path, "m.csv", 'id,x,y,z,note\n7,1,2,3,"a\nb"\n8,1,oops,3,c\n9,1,2,3,d\n')
        )

import re
import subprocess
import sys

import pytest

import se23_estimator
from se23_estimator import load_config
from se23_estimator.cli import main
from se23_estimator.core.channels.driver import Causes
from support.manual import ROOT, blocks


def without(module, *arguments, cwd):
    """Run the command line in a Python that lacks a module."""
    code = f"import sys; sys.modules[{module!r}] = None; import se23_estimator.__main__"
    command = [sys.executable, "-c", f"import sys; sys.path.append({str(ROOT)!r}); {code}"]
    return subprocess.run([*command, *arguments], capture_output=True, text=True, cwd=cwd)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "required"),
        (["fly"], "invalid choice"),
        (["convert", "nowhere", "bag"], "nowhere does not exist"),
        (["convert", ".", "bag"], "holds no imu0/data.csv"),
        (["convert", __file__, "bag"], "neither a folder nor a whole zip"),
        (["run", "nowhere", "--out", "out"], "nowhere does not exist"),
        (["run", ".", "--out", "out"], "is no bag: it has no .db3 or .mcap"),
        (["run", __file__, "--out", "out"], "no bag"),
        (["run", ".", "--out", "out", "--config", "no.yaml"], "cannot read no.yaml"),
        (["run", ".", "--out", "out", "-p", "rat:=1"], "did you mean rate"),
        (["demo", "nowhere"], "nowhere does not exist"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(
    refusal, tmp_path, monkeypatch, arguments, words
):
    monkeypatch.chdir(tmp_path)
    assert words in refusal(*arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("arguments", [["node"], ["play", "bag"]])
def test_commands_that_need_ros_say_so(bags, tmp_path, arguments):
    done = without("rclpy", *arguments, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "needs ROS 2" in done.stderr


@pytest.mark.long
def test_the_demo_runs_offline_without_ros_and_says_so(bags, tmp_path):
    done = without("rclpy", "demo", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "ran offline only" in done.stdout
    assert (tmp_path / "out/demo_1/report.html").stat().st_size > 100_000


def test_the_public_names_are_those_that_the_docs_list():
    page = (ROOT / "docs/library.md").read_text()
    for name in se23_estimator.__all__:
        assert getattr(se23_estimator, name).__name__ == name
        assert f"`{name}" in page


def test_the_librarys_example_runs(capsys):
    (example,) = blocks("library.md", "python")
    exec(example, {})
    assert capsys.readouterr().out == "tracking [1. 2. 0.]\n"


def test_the_core_imports_nothing_from_outside_itself():
    for path in (ROOT / "se23_estimator/core").glob("*.py"):
        assert not re.search(
            r"^\s*(from \.\.|(import|from) (rclpy|time|os|pathlib)\b)", path.read_text(), re.M
        )


def test_every_warning_is_in_the_troubleshooting_table():
    source = "".join(path.read_text() for path in (ROOT / "se23_estimator").rglob("*.py"))
    causes = set(re.findall(r'\.(?:warn|drop|complain)\(\s*"(\w+)"', source))
    causes |= set(Causes())
    page = (ROOT / "docs/troubleshooting.md").read_text()
    assert len(causes) > 30
    assert not {cause for cause in causes if f"`{cause}`" not in page}


@pytest.mark.parametrize("command", [("run",), ("survey", "--tag-size", "0.1")])
def test_an_out_that_cannot_be_written_is_found_before_the_bag_is_opened(
    refusal, tmp_path, command
):
    (tmp_path / "file").write_text("")
    assert "cannot write" in refusal(*command, tmp_path / "no bag", "--out", tmp_path / "file/out")


def test_every_shipped_parameter_file_is_known_by_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path in (ROOT / "config").glob("*.yaml"):
        assert load_config(path.stem) == load_config(path)


@pytest.mark.parametrize("node", ["node", "tag-node", "stereo-node", "mono-node"])
def test_a_nodes_help_says_how_to_start_it(capsys, node):
    with pytest.raises(SystemExit):
        main([node, "--help"])
    text = capsys.readouterr().out
    assert ("ros2 launch se23_estimator" in text, f"  se23 {node} --ros-args" in text) == (
        True,
        True,
    )


def test_the_workspaces_command_runs_in_an_active_venv(tmp_path):
    for name, text in (
        ("bin/se23", (ROOT / "resource/se23").read_text()),
        ("lib/se23_estimator/se23", "#!/bin/sh\necho colcon"),
        ("my venv/bin/python", '#!/bin/sh\necho venv "$2"'),
    ):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    for venv, expected in (("", "colcon\n"), (tmp_path / "my venv", "venv run\n")):
        env = {"PATH": "/usr/bin:/bin", "VIRTUAL_ENV": str(venv)}
        assert (
            subprocess.check_output([tmp_path / "bin/se23", "run"], env=env, text=True) == expected
        )

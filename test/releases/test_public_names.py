"""A program written against a release keeps working. Each release's folder lists its names."""

import ast
import json
from pathlib import Path

import pytest

from support import surface

ROOT = Path(__file__).parents[2]
RELEASES = sorted(Path(__file__).parent.glob("version_*/surface.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.parent.name)
def released(request):
    return json.loads(request.param.read_text())


def test_every_call_of_the_library_still_binds(released):
    now = surface.library()
    for name, arguments in released["library"].items():
        for old, new in zip(arguments, now[name][: len(arguments)], strict=True):
            assert new in (old, f"{old}="), name
        assert all(added.endswith("=") for added in now[name][len(arguments) :]), name


def test_every_command_flag_and_choice_is_still_there(released):
    now = surface.commands()
    for word, choices in released["commands"].items():
        assert set(choices) <= set(now[word]), word


def test_every_parameter_takes_what_it_took(released):
    now = surface.parameters()
    for name, old in released["parameters"].items():
        new = now[name]
        assert new["type"] == old["type"], name
        assert new["low"] <= old["low"] <= old["high"] <= new["high"], name
        assert set(old["choices"]) <= set(new["choices"]), name
        assert new["live"] >= old["live"], name


def test_every_launch_argument_and_executable_is_still_named(released):
    """Read from the source, so that this runs where launch is absent."""
    for file, names in released["named in"].items():
        nodes = ast.walk(ast.parse((ROOT / file).read_text()))
        texts = {node.value for node in nodes if isinstance(node, ast.Constant)}
        assert set(names) <= {text.split(" = ")[0] for text in texts if isinstance(text, str)}, file

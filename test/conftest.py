import os
import sys
from importlib.util import find_spec
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Humble's pytest has no `pythonpath` setting.
sys.path[:0] = [str(Path(__file__).parent), str(Path(__file__).parents[1] / "tools")]

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, max_examples=100, deadline=None, database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)  # fmt: skip
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("SE23_DATA"):
        pytest.skip("SE23_DATA does not name the folder of real recordings")
    return Path(os.environ["SE23_DATA"]).resolve()


@pytest.fixture(scope="session")
def bags():
    """The module that makes test bags."""
    if not find_spec("rosbags"):
        pytest.skip("rosbags is not installed")
    from support import bags

    return bags


@pytest.fixture
def se23(capsys, bags):
    """Run the command line in this process; return its status, output and errors."""
    from se23_estimator.cli import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return run


@pytest.fixture
def refusal(se23):
    """Run a command that must fail as bad input does, and return its one line of error."""

    def run(*arguments):
        status, _, errors = se23(*arguments)
        lines = [line for line in errors.splitlines() if not line.startswith("warning: ")]
        assert status == 2
        assert len(lines) == 1
        return lines[0]

    return run

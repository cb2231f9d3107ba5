"""Run the benchmark, and write its tables between the markers of docs/benchmarks.md."""

import argparse
import compileall
import os
import platform
import re
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

PAGE = Path(__file__).resolve().parents[2] / "docs" / "benchmarks.md"
SECTIONS = (
    "real",
    "odometry",
    "ordinary",
    "outdoors",
    "mistakes",
    "accuracy",
    "robustness",
    "calibration",
    "board",
    "survey",
    "ground",
    "sources",
    "liars",
    "speed",
    "node",
    "endurance",
    "cameras",
    "mono",
)
REFERENCE = "V1_02_medium"


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    packages = ("numpy", "scipy", "gtsam", "opencv-python-headless", "rosbags")
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    return (
        f"Measured on {names[0] if names else platform.machine()}, {os.cpu_count()} cores,"
        f" {platform.system()}, Python {platform.python_version()},\n{versions}."
    )


def write(section: str, text: str) -> None:
    start, end = f"<!-- {section} -->", f"<!-- end {section} -->"
    before, _, rest = PAGE.read_text().partition(start)
    PAGE.write_text(f"{before}{start}\n\n{text}\n\n{end}{rest.partition(end)[2]}")


def main() -> int:
    parser = argparse.ArgumentParser(prog="make benchmark")
    parser.add_argument("data", help="a folder that holds ASL sequences, at any depth")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    options = parser.parse_args()
    try:
        from .scenarios import Data, find_sequences, load
    except ModuleNotFoundError as error:
        print(
            f"error: the benchmark needs {error.name}: pip install it into .venv", file=sys.stderr
        )
        return 2

    # As pip does on installing. The peer's libraries are compiled too.
    compileall.compile_dir(PAGE.parents[1] / "se23_estimator", quiet=1)
    paths = find_sequences(Path(options.data)) if options.data else {}
    flights = {name: load(path) for name, path in paths.items()}
    long = {
        name: flight
        for name, flight in flights.items()
        if flight.truth is not None
        and flight.truth.stamps_ns[-1] - flight.truth.stamps_ns[0] > 45e9
    }
    if not long:
        print("error: name a folder with flights of 45 s or more: DATA=path", file=sys.stderr)
        return 2
    data = Data(
        Path(options.data), paths, long, REFERENCE if REFERENCE in long else next(iter(long))
    )
    for section in options.only:
        print(f"\n## {section}\n", flush=True)
        text = import_module(f".{section}", __package__).measure(data)
        print(text, flush=True)
        write(section, text)
    write("hardware", hardware())
    return 0


if __name__ == "__main__":
    sys.exit(main())

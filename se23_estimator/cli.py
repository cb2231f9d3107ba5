"""The command line. Each command imports what it needs, so ROS and OpenCV stay optional."""

import argparse
import atexit
import gc
import logging
import math
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from . import __version__
from .core.errors import InputError

_NODES = {
    "node": "filter_node",
    "mono-node": "mono_node",
    "stereo-node": "stereo_node",
    "tag-node": "tag_node",
}
_NODE_HELP = {
    "node": """\
Run the filter. It takes `imu`, with `features` or the topics under `sources`, and publishes
`odometry`, `trusted` and TF. Start it in one of these ways:

  ros2 launch se23_estimator filter.launch.py imu_topic:=/imu/data
  se23 node --ros-args -r imu:=/imu/data -p map_file:=room.csv""",
    "mono-node": """\
Track corners in one camera, and publish them as rays on `features`. With `tag_map` it also finds
tags in the same pictures. Start it in one of these ways:

  ros2 launch se23_estimator filter.launch.py mono:=true left_camera:=/camera
  se23 mono-node --ros-args -r cam0/image_raw:=/camera/image_raw""",
    "stereo-node": """\
Track corners in a stereo pair, and publish them as `features`. Start it in one of these ways:

  ros2 launch se23_estimator filter.launch.py stereo:=true left_camera:=/left right_camera:=/right
  se23 stereo-node --ros-args -r cam0/image_raw:=/left/image_raw \\
      -r cam1/image_raw:=/right/image_raw""",
    "tag-node": """\
Find mapped tags in pictures or detections, and publish their corners as `features`. Start one for
each topic, in one of these ways:

  ros2 launch se23_estimator filter.launch.py tag_map:=tags.yaml left_camera:=/front,/rear
  se23 tag-node --ros-args -p tag_map:=tags.yaml -r cam0/image_raw:=/front/image_raw
  se23 tag-node --ros-args -p tag_map:=tags.yaml -p detections_topic:=/detections""",
}
_ROS_MODULES = ("rclpy", "rcl_interfaces", "std_srvs", "_msgs")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    if arguments and arguments[0] in _NODES and not {"-h", "--help"} & set(arguments):
        return _node(_NODES[arguments[0]], arguments[1:])

    def command() -> None:
        own = arguments.index("--ros-args") if "--ros-args" in arguments else len(arguments)
        options = _parser().parse_args(arguments[:own])
        options.ros_arguments = arguments[own:]
        if options.ros_arguments and options.action is not _play:
            raise InputError("--ros-args is for the nodes and play; here, use -p name:=value")
        options.action(options)

    with _few_sweeps() if arguments[:1] == ["run"] else nullcontext():
        return _guarded(command, 0 if arguments[:1] == ["play"] else 130)


def filter_node() -> int:
    return _node("filter_node", sys.argv[1:])


def mono_node() -> int:
    return _node("mono_node", sys.argv[1:])


def stereo_node() -> int:
    return _node("stereo_node", sys.argv[1:])


def tag_node() -> int:
    return _node("tag_node", sys.argv[1:])


def truth_path_node() -> int:
    return _node("truth_path_node", sys.argv[1:])


def _node(module: str, arguments: list[str]) -> int:
    return _guarded(lambda: import_module(f".ros.{module}", __package__).main(arguments), 0)


def _guarded(command: Callable[[], None], status_if_stopped: int) -> int:
    """Run a command, turning what a user can cause into one line and an exit status."""
    # The matrices are small: more threads only spin, and take the cores of other nodes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    log, handler = logging.getLogger("se23_estimator"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    log.addHandler(handler)
    on_terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        command()
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Launch repeats the terminal's Ctrl-C.
        return status_if_stopped
    except (InputError, OSError) as error:
        return _fail(str(error))
    except ModuleNotFoundError as error:
        missing = (error.name or "").partition(".")[0]
        if missing.endswith(_ROS_MODULES):
            return _fail(f"this needs ROS 2 ({missing} is missing): source it, or run `make setup`")
        return _fail(f"this needs the Python package {missing}: see docs/installation.md")
    finally:
        log.removeHandler(handler)
        signal.signal(signal.SIGTERM, on_terminate)
    return 0


def _fail(cause: str) -> int:
    print("error:", " ".join(cause.split()), file=sys.stderr)
    return 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _positive(text: str) -> float:
    if not 0.0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be above 0, not {text}")
    return float(text)


def _seed(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise argparse.ArgumentTypeError(f"must be a whole number from 0, not {text}")
    return int(text)


_positive.__name__ = "number"  # argparse names a type by its function in errors.


def _parser() -> argparse.ArgumentParser:
    from .legacy import WITH_TOPICS

    parser = _Parser(prog="se23", description="Attitude, position and velocity on SE2(3).")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, action: Callable[[Any], None] | None, text: str) -> Callable[..., Any]:
        added = commands.add_parser(name, help=text, description=text)
        added.set_defaults(action=action)
        return added.add_argument

    assignments = {
        "dest": "assignments",
        "action": "append",
        "default": [],
        "metavar": "NAME:=VALUE",
    }
    add = command("convert", _convert, "Turn an ASL dataset (EuRoC, TUM-VI) into a ROS 2 bag.")
    add("dataset", type=Path, help="the sequence's folder, its mav0, or its zip or tar")
    add("bag", type=Path, help="the bag to make; it must not exist")
    add(
        "--features",
        choices=("uniform", "stereo", "images", "tags", "none"),
        default="uniform",
        help="uniform (default) and stereo are made from the truth; images and tags are measured",
    )
    add("--paper-noise", action="store_true", help="add the paper's noise to the IMU")
    add("--feature-rate", type=_positive, metavar="HZ", help="default: 20, or the camera's")
    add("--seed", type=_seed, default=0, metavar="N", help="of the landmarks and all noise")
    add("--images", action="store_true", help="also store the pictures and camera_info")
    add("--no-map", action="store_true", help="withhold the made landmarks' positions")
    add("--tag-map", metavar="YAML", help="the tags' ids, sizes and poses")
    add("-p", **assignments, help="a parameter of the stereo or tag front end")

    def on_a_bag(name: str, action: Callable[[Any], None], text: str) -> Callable[..., Any]:
        add, each = command(name, action, text), {"action": "append", "default": []}
        add("bag", type=Path, help="a ROS 2 bag's folder, or a .db3, .mcap or ROS 1 .bag file")
        add("--out", type=Path, required=True, metavar="DIR", help="where the results go")
        text = "a parameter file, or a shipped one's name; of several, the later counts"
        add("--config", **each, metavar="YAML", help=text)
        add("-p", **assignments, help="a parameter of the filter or a front end; may be repeated")
        add("--no-report", action="store_true", help="leave out report.html")
        for topic in ("imu", "features", "truth"):
            add(f"--{topic}-topic", metavar="TOPIC", help="where the bag has several that fit")
        add("--detections-topic", **each, metavar="TOPIC", help="to use only some of the cameras")
        add("--image-topic", **each, metavar="TOPIC", help="the same; for stereo twice, left first")
        add("--info-topic", **each, metavar="TOPIC", help="their camera_info, in the same order")
        add("--accel-topic", metavar="TOPIC", help="where the IMU's topic has the gyro alone")
        add(
            "--camera-file", **each, metavar="FILE", help="a Kalibr camchain, or each camera's YAML"
        )
        add("--camera-config", type=Path, metavar="YAML", help="the front ends' parameter file")
        add("--mono", action="store_true", help="track features in each camera's pictures, as rays")
        for default in WITH_TOPICS:
            text = f"{default.help}; default: /{default.topic}; may be repeated"
            add(default.flag, dest=default.name, **each, metavar="TOPIC", help=text)
        return add

    add = on_a_bag("run", _run, "Run the estimator over a bag, without ROS.")
    add("--tag-map", metavar="FILE", help="use the bag's detections of these tags, or its pictures")
    add("--tag-size", type=_positive, metavar="M", help="of the tags whose map gives none")
    add("--stereo", action="store_true", help="track features in the bag's pair of cameras")

    add = command("configure", _configure, "Write a robot's parameter file, and its launch line.")
    add("bag", type=Path, nargs="?", help="a recording of the robot as it drives")
    add("--from", dest="source", type=Path, metavar="YAML", help="robot_localization's parameters")
    add("--out", type=Path, required=True, metavar="YAML", help="the file to make")
    add("--imu-topic", metavar="TOPIC", help="where the bag has several that fit")
    add("-p", **assignments, help="a parameter to write as given; may be repeated")

    size = {"type": _positive, "required": True, "metavar": "M", "help": "the black square's side"}
    add = on_a_bag("survey", _survey, "Make a map of tags, and calibrate the camera, from a bag.")
    add("--tag-size", **size)
    add("--tag-map", metavar="YAML", help="tags of known pose, or of another size")

    add = command("print-tags", _print_tags, "Write a PDF of tags at an exact size.")
    add("--out", type=Path, required=True, metavar="PDF", help="the file to make")
    add("--ids", required=True, help="such as 0-39, or 3,7,10-12")
    add("--tag-size", **size)
    papers = ("a4", "letter", "a3", "tabloid", "a2", "a1", "a0")
    add("--paper", type=str.lower, choices=papers, default="a4", help="default: a4")
    add("--family", default="apriltag_36h11", help="default: apriltag_36h11")

    add = command("play", _play, "Publish a bag with /clock, where rosbag2 is not installed.")
    add("bag", type=Path)
    add("--rate", type=_positive, default=1.0, help="speed, as a multiple of real time")
    add("--loop", action="store_true", help="start again at the end")

    add = command("demo", _demo, "Send a flight through the node, and report its errors.")
    add("dataset", type=Path, nargs="?", help="an ASL dataset; default: a simulated flight")
    add("--out", type=Path, metavar="DIR", help="default: a new folder under out/")

    for name, module in _NODES.items():
        commands.add_parser(
            name,
            help=f"Run the {module.replace('_', ' ')}.",
            usage=f"se23 {name} [--ros-args [--params-file YAML] [-p NAME:=VALUE] [-r TOPIC:=TO]]",
            description=_NODE_HELP[name],
            epilog="docs/parameters.md lists the parameters, and docs/interface.md the topics.",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
    return parser


def _convert(options: argparse.Namespace) -> None:
    from .datasets.convert import ORIGINS, Options, convert
    from .files.parameter_files import parse_assignment

    front_end = dict(map(parse_assignment, options.assignments))
    if options.tag_map:
        front_end["tag_map"] = options.tag_map
    names = ("features", "paper_noise", "feature_rate", "seed", "images", "no_map")
    chosen = Options(**{name: getattr(options, name) for name in names}, front_end=front_end)
    print(f"Converting {options.dataset}", flush=True)
    counts = convert(options.dataset, options.bag, chosen)
    print(f"Wrote {options.bag}:", ", ".join(f"{n} on {topic}" for topic, n in counts.items()))
    print(ORIGINS[options.features])


@contextmanager
def _few_sweeps() -> Iterator[None]:
    """Raise the garbage collector's thresholds while a run lasts.

    A run makes millions of small objects and no cycles, so sweeping for those is wasted time.
    """
    atexit.register(gc.freeze)
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000, 50, 100)
    bytes(30 << 20)  # Once it has freed a block this large, glibc keeps smaller ones for reuse.
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _run(options: argparse.Namespace) -> None:
    from .evaluation.offline import run_bag
    from .evaluation.results import NAMES, write_results
    from .evaluation.settings import settings_of, topics_of
    from .evaluation.summary import error_lines, summarise
    from .files.staging import check_writable
    from .files.text import log

    config, cameras = settings_of(options, stereo=options.stereo, mono=options.mono)
    check_writable(options.out, NAMES)
    run = run_bag(options.bag, config, topics_of(options), cameras)
    summary = summarise(run)
    for cause, message in summary["warnings"].items():
        count = summary["health"]["drops"].get(cause)
        key = f"{cause}: " * (cause == (summary["diagnosis"] or {}).get("cause"))
        log.warning("%s%s%s", key, message, f" ({count} dropped)" if count else "")
    if run.unused:
        topics_left = ", ".join(f"{topic} (type {kind})" for topic, kind in run.unused.items())
        log.warning("not fused: %s; `se23 configure` says which to name in sources", topics_left)
    write_results(run, summary, options.out, report=not options.no_report)
    print(*error_lines(summary), sep="\n")
    if datum := run.estimator.datum():
        print(f"The map's datum: {datum}")
    print(f"Results: {options.out}" if options.no_report else f"Report: {options.out / NAMES[-1]}")


def _configure(options: argparse.Namespace) -> None:
    from .configure.command import configure

    configure(options)


def _survey(options: argparse.Namespace) -> None:
    from .survey.command import run_survey

    run_survey(options)


def _print_tags(options: argparse.Namespace) -> None:
    from .survey.printing import print_tags

    pages = print_tags(options.out, options.ids, options.tag_size, options.paper, options.family)
    print(
        f"Wrote {options.out}: {pages} page{'s' * (pages > 1)}. Print at 100%, and check the ruler."
    )


def _play(options: argparse.Namespace) -> None:
    from .ros.player import play

    play(options.bag, options.rate, options.loop, options.ros_arguments)


def _demo(options: argparse.Namespace) -> None:
    from .evaluation.demo import demo

    demo(options.dataset, options.out)

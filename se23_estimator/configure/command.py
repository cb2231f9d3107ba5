"""The command: work out a plan, check it, write it, and say how to start it."""

import shlex
from argparse import Namespace

from ..core.config import Config
from ..core.errors import InputError
from ..core.parameters import values_of
from ..files.parameter_files import parse_assignment
from ..files.staging import check_writable, staged
from ..intake.intake import estimator_for
from .plan import Plan
from .robot_localization import plan_from_file


def configure(options: Namespace) -> None:
    out, given = options.out, dict(map(parse_assignment, options.assignments))
    if not (options.bag or options.source):
        raise InputError("give a bag, or --from with robot_localization's parameter file, or both")
    check_writable(out.parent, [out.name])
    plan = plan_from_file(options.source) if options.source else Plan()
    if options.bag:
        from .from_bag import plan_from_bag

        plan_from_bag(options.bag, plan, options.imu_topic, given)
    elif options.imu_topic:
        plan.launch["imu_topic"] = options.imu_topic
    if not (plan.sources or plan.has_camera):
        where, reasons = options.bag or options.source, " ".join(plan.explanation())
        raise InputError(f"{where} has nothing to fuse beside the IMU. {reasons}")
    _take_given(given, plan)
    config = Config().updated(plan.values())
    try:
        estimator_for(config)
    except InputError as error:
        plan.notes.append(f"Before it can start: {error}.")
    arguments = {"config": str(out.absolute()), **plan.launch}
    words = (shlex.quote(f"{name}:={value}") for name, value in arguments.items())
    launch_line = " ".join(("ros2 launch se23_estimator filter.launch.py", *words))
    with staged(out.parent, [out.name]) as scratch:
        (scratch / out.name).write_text(plan.as_yaml(launch_line), encoding="utf-8")
    print(*plan.explanation(), f"Wrote {out}. On the robot:", f"  {launch_line}", sep="\n")
    if options.bag:
        imu = ("--imu-topic", plan.launch["imu_topic"])
        run = ("se23", "run", str(options.bag), "--config", str(out), *imu, "--out", "results")
        print("On the bag:", f"  {shlex.join(run)}", sep="\n")


def _take_given(given: dict[str, object], plan: Plan) -> None:
    """Write the user's values as their types are, since other tools read the file too."""
    checked = values_of(Config().updated(plan.values() | given))
    for name, value in given.items():
        group, _, rest = name.partition(".")
        source, _, key = rest.partition(".")
        if group == "sources" and source in plan.sources:
            plan.sources[source][key] = checked.get(name, value)
        else:
            plan.parameters[name] = checked.get(name, value)

"""The windows and thresholds of the path checks, and the wording of a gross scale error."""

import cmath
import math

from ..types import Diagnosis
from .imu_units import usual_factor
from .paths import Kind, Witness
from .signatures import GROSS_TURN

WINDOWS_NS, WHOLE_NS = (10 * 10**9, 5 * 10**9), 40 * 10**9
"""The shorter windows show a fault that has just begun or ended, and the whole its size."""

DECISIVE, AHEAD = 25.0, 8.0
"""Twice the log-odds that refute what was declared, and that put one side or mistake ahead."""

ANY_LEVER = 1.0
"""m. The deviation of a lever arm that may be grossly wrong."""


def differing(factor: complex) -> str:
    size, turn = cmath.polar(factor)
    if abs(turn) <= GROSS_TURN:
        return f"{size:.3g} times"
    return f"turned by {math.degrees(turn):.0f} degrees against"


def of_factor(faulty: Witness, factor: complex, by: Witness) -> Diagnosis:
    """Return the diagnosis of a source whose motion is the true one times a complex `factor`."""
    size, turn = cmath.polar(factor)
    is_twist = faulty.kind is Kind.TWIST
    what = f"the motion by {faulty.called} is {differing(factor)} that by {by.called}"
    if abs(turn) > GROSS_TURN:
        cure = "check the sign of its speed, and its frame's orientation in TF"
        cure = cure if is_twist else "check its frame's orientation in TF, and its axes"
        return Diagnosis("twist" if is_twist else "extrinsics", f"{what}; {cure}", (faulty.source,))
    cure = "check the size of its landmarks" if faulty.is_camera else "check its units"
    if faulty.scale_parameter:
        scale = usual_factor(size if is_twist else 1.0 / size, 0.03) * faulty.scale
        cure += f", or set {faulty.scale_parameter} to {scale:.4g}"
    return Diagnosis("twist" if is_twist else "pose_scale", f"{what}; {cure}", (faulty.source,))

"""What a user should know of a survey, and do about it."""

import math
import statistics
from collections.abc import Iterator, Mapping

import numpy as np

from ..core.config import Config
from ..core.geometry import rotation as rot
from ..core.types import Diagnosis
from ..maps.tags import Tag, named
from ..sensors.landmarks.tags.lens import judged_optics
from .first_guess import LEAST_SIGHTINGS
from .surveying import Survey

WEAK_M, WEAK_RADIANS = 0.01, math.radians(2.0)
POOR_PIXELS = 2.0
_SIZE_WARNING_SIGMAS = 3.0
"""Standard deviations. It takes more to overrule the size that was given."""

_ABOUT_TAGS = {
    "doubled_tags": "tags that hang twice, or were moved, are left out: {}; take one of each down,"
    " and survey again",
    "unconnected_tags": "tags that no path ties to the others are left out: {}; hang tags along the"
    " way there, or bridge it with --mono or with odometry in the bag",
    "rare_tags": f"tags seen fewer than {LEAST_SIGHTINGS} times in one place are left out: {{}}; if"
    " they exist, walk up to them",
    "weak_tags": "some tags are only weakly tied in: {}; see them from closer and from both sides,"
    " together with their neighbours, or hang more tags between them",
    "misfitting_tags": "some tags fit their pictures poorly: {}; check that they are flat, still,"
    " and of the size given",
    "known_tags_differ": "some known tags are not where the given map has them: {}; measure them"
    " again, or give only one",
}
_MOTIONS = {
    "rotation": "turn the camera about all three axes, and change your speed",
    "position": "tilt and roll the camera briskly, by some 30 degrees each way",
    "time offset": "start and stop turning, briskly",
}


def weak_tags(survey: Survey) -> list[int]:
    return [
        key
        for key, each in survey.found.items()
        if each.tag.position_stddev > WEAK_M or each.tag.rotation_stddev > WEAK_RADIANS
    ]


def diagnosis_of(survey: Survey, config: Config) -> Diagnosis | None:
    """Return a diagnosis if the lens or the tags' size is grossly wrong.

    The adjustment has fitted the lens to the pictures. The IMU alone shows the tags' size.
    """
    for name, sensor in survey.calibration.sensors.items():
        lens = [sensor.optics[key] for key in ("focal_scale", "centre_xy", "k1")]
        errors = np.concatenate([*(np.subtract(e.value, e.declared) for e in lens), [0.0]])
        stddevs = np.concatenate([*(each.stddev for each in lens), [0.0]])
        if isinstance(found := judged_optics(errors, stddevs, name, config), Diagnosis):
            return found
    size = survey.calibration.scales["tag_scale"]
    if not size.differs:
        return None
    true = _usual_size(survey)
    return Diagnosis(
        "tag_size",
        f"the IMU shows that the tags are about {true:.3f} m, not {true / size.value[0]:.3f} m;"
        " measure the black square's side, with no white border, and survey again with that, such"
        f" as --tag-size {true:.3f}",
    )


def _usual_size(survey: Survey) -> float:
    """Return the side in metres that the map gives a typical tag."""
    return statistics.median_low(each.tag.size for each in survey.found.values())


def findings_of(survey: Survey, known: Mapping[int, Tag]) -> Iterator[tuple[str, str]]:
    """Yield each cause, with "what happened; what to do"."""
    if survey.pixel_noise > POOR_PIXELS or 4 * survey.rejected > survey.sightings:
        yield "poor_fit", (
            f"the corners are {survey.pixel_noise:.1f} px off, and"
            f" {survey.rejected / survey.sightings:.0%} of the sightings fit no tag; check"
            " --tag-size, the lens's calibration, TF, and whether the pictures are rectified"
        )  # fmt: skip
    size = survey.calibration.scales["tag_scale"]
    (found,), (stddev,), (declared,) = size.value, size.stddev, size.declared
    if not size.differs and abs(found - declared) > _SIZE_WARNING_SIGMAS * stddev > 0.0:
        given = _usual_size(survey)
        yield "tag_size", (
            f"the IMU suggests that the tags are about {given * found / declared:.3f} m, but the"
            f" map keeps {given:.3f} m; measure the black square's side, with no white border"
        )  # fmt: skip
    misfitting = [k for k, f in survey.found.items() if f.misfit > 3.5 * survey.pixel_noise]
    rare = [key for key in survey.too_rare if key not in known]
    for cause, ids in (
        ("doubled_tags", survey.doubles),
        ("unconnected_tags", survey.unconnected),
        ("rare_tags", rare),
        ("weak_tags", weak_tags(survey)),
        ("misfitting_tags", misfitting),
        ("known_tags_differ", _differing(survey, known)),
    ):
        if ids:
            yield cause, _ABOUT_TAGS[cause].format(named(ids))
    if known and not known.keys() & survey.found.keys():
        origin = f"tag {survey.anchors[0]}" if survey.anchors else "the datum"
        yield "known_tags_unseen", (
            f"no tag of known pose was surveyed, so {origin} fixes the origin, and"
            " the known ones are left out; record one of them too"
        )  # fmt: skip
    if spans := [e for e in survey.stretches if e.is_contradicted]:
        yield "bridge_contradicted", (
            f"the tags contradict what bridges their gaps, from {spans[0].start_s:.0f} to"
            f" {spans[-1].end_s:.0f} s, so the map may be bent there; look for slip and for a tag"
            " that has moved, or hang more tags along the way"
        )  # fmt: skip
    if survey.georeference and (stddev := survey.georeference.heading_stddev) > WEAK_RADIANS:
        yield "north_uncertain", (
            f"the fixes show north only to {math.degrees(stddev):.0f} degrees; record a longer way"
            " under open sky"
        )  # fmt: skip
    yield from _lacking_motion(survey)


def _differing(survey: Survey, known: Mapping[int, Tag]) -> list[int]:
    def differs(given: Tag, found: Tag) -> bool:
        a, b = given.map_T_tag, found.map_T_tag
        gaps = math.dist(a.position, b.position), rot.angle_between(a.q_xyzw, b.q_xyzw)
        own, other = ([each.position_stddev, each.rotation_stddev] for each in (given, found))
        stddevs = np.hypot(own, other)
        return bool((gaps > 5.0 * stddevs + (0.005, 0.005)).any())

    return [
        key for key, each in survey.found.items() if key in known and differs(known[key], each.tag)
    ]


def _lacking_motion(survey: Survey) -> Iterator[tuple[str, str]]:
    calibration = survey.calibration
    lacking = {
        name: each.not_observed for name, each in calibration.sensors.items() if each.not_observed
    }
    if lacking:
        cures = [cure for kind, cure in _MOTIONS.items() if kind in str(list(lacking.values()))]
        what = ", nor ".join(f"the {', '.join(each)} of {name!r}" for name, each in lacking.items())
        yield "motion_lacking", (
            f"the motion did not show {what}, which stay about as declared; {', and '.join(cures)}"
        )  # fmt: skip
    if not calibration.map_tilt_observed:
        yield "vertical_uncertain", (
            f"the vertical is known only to {calibration.map_tilt_stddev_deg:.1f} degrees; turn all"
            " the way round, so that gravity can be told from the accelerometer's bias"
        )  # fmt: skip

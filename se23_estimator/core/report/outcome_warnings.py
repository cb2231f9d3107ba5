"""The warnings that a sample's outcome gives rise to, each with its cause and its cure."""

from ..config import Config
from ..filter import Result
from ..health import Health
from ..input.history import Outcome
from ..landmarks.frame import Frame
from ..ppf.funnel import share_used
from ..sources.snapshot import Snapshot

_COUNTED = ("wrong_match", "moving_point", "wheel_slip", "pose_rejected")
_DROPS = {
    "inconsistent_frame": "dropped a frame whose points do not keep the map's distances; check the"
    " ids, the map, that units are metres, and features.stddev",
}
_WARNINGS = {
    "placed_anew": "the placed landmarks contradicted the IMU, and are placed anew; if this repeats"
    " with nothing moving in view, check the tracks' covariances and the IMU's noise",
    "relocalised": "relocalised onto the landmarks or poses; if this repeats, check TF, the time"
    " offset and the IMU's units",
    "off_the_floor": "the base tilts or climbs though planar is set, which is not forced on it;"
    " check that TF and the map are level, or set planar to false",
    "diverged": "estimator paper diverged, and gives no estimate until it is reset; lower its"
    " gains, raise the frame rate, or use estimator ppf",
    "wheel_slip": "the wheels slip, or disagree with the IMU; a brief slip does no harm, and if it"
    " lasts, check their frame in TF, their units and their sign",
}
_LASTING = {
    "pose_rejected": "the poses contradict the other sensors, and are not fused; check that they"
    " are in the landmarks' map, and poses.child_frame",
    "heading_unknown": "the positions have not shown the heading yet; drive some metres, or"
    " without wheels, speed up and slow down",
}


def warn_of(outcome: Outcome, config: Config, health: Health) -> None:
    event, result, after, _ = outcome
    for cause, count in result.notes.items():
        if cause in _COUNTED:
            health.drops[cause] += count
        if cause in _DROPS:
            health.drop(cause, _DROPS[cause])
        elif cause in _WARNINGS:
            health.warn(cause, _WARNINGS[cause])
        elif cause == "inflated":
            _warn_of_inflation(config, health)
    if event.frame is None and event.parts[0][0].policy.on_map:
        for cause, message in _LASTING.items():
            health.warn_if_lasting(cause, message, cause in result.notes)
    if event.frame is not None:
        _warn_of_frame(event.frame, result, after is not None, config, health)
        if after is not None:
            _warn_of_state(event.frame, result, after, config, health)


def _warn_of_inflation(config: Config, health: Health) -> None:
    cure = "if this goes on, raise imu.gyro_noise_density and imu.accel_noise_density"
    if config.calibration.learn_noise:
        cure = "if no other warning names the cause and this goes on, check the IMU's range"
    health.warn(
        "imu_disagrees",
        "the IMU and the other sensors disagreed beyond their noise, as after a shock, a clipped"
        f" reading, or before a wrong time offset or mount is found; {cure}",
    )


def _warn_of_frame(
    frame: Frame, result: Result, has_started: bool, config: Config, health: Health
) -> None:
    notes = result.notes
    if "far" in notes and result.gain == "none" and result.errors is None:
        health.drop(
            "frame_far",
            "gated a frame that is far from where the IMU leads; if more agree, the filter"
            " relocalises, or places their landmarks anew",
        )
    if result.bounds is not None:
        health.warn_if_lasting(
            "bound_widened",
            "frames are less certain than the funnel, so its bound gives way; see more or"
            " nearer landmarks, or raise ppf.position_final",
            result.bound_widened,
        )
    if "unknown_id" in notes:
        cure = "or set landmarks.place to always for odometry"
        if config.estimator == "paper":
            cure = "as estimator paper places no landmarks"
        health.drop(
            "unknown_id",
            f"dropped points whose ids are not on the map, such as {frame.sighted_tracks.ids[0]};"
            f" check map_file, {cure}",
            notes["unknown_id"],
        )
    few = frame.size == 0 or bool(
        frame.mapped and result.fit is None and notes.keys() <= {"inliers"}
    )
    health.drops["too_few_points"] += few and result.gain == "none"
    health.warn_if_lasting(
        "too_few_points",
        "frames have too few points to fix the pose: it takes three, not in a line, or a tag",
        few and not frame.has_tags and (frame.size > 0 or not has_started),
    )
    if (
        result.gain == "paper"
        and result.errors
        and result.bounds
        and share_used(result.errors, result.bounds) > 1.0
    ):
        health.warn(
            "outside_funnel",
            "estimator paper has left its funnel and may be diverging; lower its gains, raise"
            " the frame rate, or use estimator ppf",
        )


def _warn_of_state(
    frame: Frame, result: Result, now: Snapshot, config: Config, health: Health
) -> None:
    health.warn_if_lasting(
        "ambiguous_pose",
        "a flat target allows two poses, and the covariance and the bound cover both; move, come"
        " closer or show a second one",
        now.state.is_ambiguous,
    )
    if "placing" not in result.notes:
        return
    if frame.has_map:
        health.warn(
            "placing",
            f"placing landmarks that are not on the map (such as id {frame.sighted_tracks.ids[0]});"
            " if they should be there, check map_file",
        )
    if now.state.stamp_ns - now.epochs.mapped_ns > config.features.timeout * 1e9:
        health.warn(
            "odometry",
            "odometry: no mapped landmark is in view, so position and heading drift, and the"
            " funnel bounds the error against placed landmarks only",
        )

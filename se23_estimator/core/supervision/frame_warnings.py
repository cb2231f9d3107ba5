"""The warnings that a frame's outcome gives rise to, each with its cause and its cure."""

from ..config import Config
from ..fitting.frame import Frame
from ..health import Health
from ..steps.filter_state import FilterState
from ..steps.result import FrameResult
from .history import Outcome


def warn_of(outcome: Outcome, config: Config, health: Health) -> None:
    frame, result, after, _ = outcome
    _warn_of_result(frame, result, config, health)
    if after is not None:
        _warn_of_state(frame, result, after, config, health)
    elif result.diverged and config.estimator == "paper":
        health.warn(
            "diverged",
            "estimator paper diverged, and gives no estimate until it is reset; lower its"
            " gains, raise the frame rate, or use estimator ppf",
        )
    elif result.diverged:
        health.warn(
            "breakdown",
            "a frame broke the filter's arithmetic, so it starts anew; look for absurd"
            " covariances or noise figures",
        )


def _warn_of_result(frame: Frame, result: FrameResult, config: Config, health: Health) -> None:
    tracks, view = frame.check().tracks, result.view
    if result.set_aside:
        health.drop(
            "frame_far",
            "set aside a frame that is far from where the IMU leads; if more agree, the filter"
            " relocalises, or places their landmarks anew",
        )
    if result.moving:
        health.drops["moving_point"] += result.moving
    if result.placed_anew:
        health.warn(
            "placed_anew",
            "the placed landmarks contradicted the IMU, and are placed anew; if this repeats with"
            " nothing moving in view, check the tracks' covariances and the IMU's noise",
        )
    if result.relocalised:
        health.warn(
            "relocalised",
            "relocalised onto the landmarks; if this repeats, check TF, features.time_offset"
            " and the IMU's units",
        )
    if result.covariance_widened:
        health.warn(
            "imu_disagrees",
            "the IMU and the frames disagreed beyond their noise, as after a shock, a clipped"
            " reading, or before a wrong time offset or mount is found; "
            + (
                "if no other warning names the cause and this goes on, check the IMU's range"
                if config.calibration.learn_noise
                else "if this goes on, raise imu.gyro_noise_density and imu.accel_noise_density"
            ),
        )
    fitted = None if config.calibration.learn_noise or frame.has_tags else frame.fit()
    if fitted is not None and fitted.noise > 4.0:
        health.warn(
            "feature_noise",
            f"the features are {fitted.noise**0.5:.3g} times noisier than declared; raise"
            " features.stddev or the cloud's covariances",
        )
    if result.bound_widened:
        health.warn(
            "bound_widened",
            "frames are less certain than the funnel, so its bound gives way; see more or"
            " nearer landmarks, or raise ppf.position_final",
        )
    if result.unplaced and tracks is not None:
        cure = "or set landmarks.place to always for odometry"
        if config.estimator == "paper":
            cure = "as estimator paper places no landmarks"
        health.drop(
            "unknown_id",
            f"dropped points whose ids are not on the map, such as {tracks.ids[0]};"
            f" check map_file, {cure}",
            result.unplaced,
        )
    elif frame.size == 0 or (view and not view.fit and result.errors is None):
        message = "a frame has too few points to fix the pose: it takes three, not in a line"
        if result.gain == "none":
            health.drop("too_few_points", message)
        else:
            health.warn("too_few_points", message)
    if result.gain == "paper" and (result.margin or 0.0) < 0.0:
        health.warn(
            "outside_funnel",
            "estimator paper has left its funnel and may be diverging; lower its gains, raise"
            " the frame rate, or use estimator ppf",
        )


def _warn_of_state(
    frame: Frame, result: FrameResult, now: FilterState, config: Config, health: Health
) -> None:
    if now.mirror is not None:
        health.warn(
            "ambiguous_pose",
            "a flat target allows two poses, and the covariance covers both; move, come"
            " closer or show a second one",
        )
    if not result.placing:
        return
    points = frame.check()
    if points.has_map and points.tracks is not None:
        health.warn(
            "placing",
            f"placing landmarks whose ids are not on the map (such as {points.tracks.ids[0]}); if"
            " they should be there, check map_file",
        )
    if now.state.stamp_ns - now.fixes.mapped_ns > config.features.timeout * 1e9:
        health.warn(
            "odometry",
            "odometry: no mapped landmark is in view, so position and heading drift, and the"
            " funnel bounds the error against placed landmarks only",
        )

"""The warnings that a frame's outcome gives rise to, each with its cause and its cure."""

from ...core.config import Config
from ...core.fusion.context import Effect
from ...core.fusion.history import Outcome
from ...core.fusion.result import Result
from ...core.fusion.snapshot import Snapshot
from ...core.health import Health
from ...core.ppf.funnel import share_used
from .frame import Frame


def warn_of(outcome: Outcome, config: Config, health: Health) -> None:
    event, result, after, _ = outcome
    for cause in ("wrong_match", "moving_point"):
        health.drops[cause] += result.counts.get(cause, 0)
    if Effect.INCONSISTENT in result.effects:
        health.drop(
            "inconsistent_frame",
            "dropped a frame whose points do not keep the map's distances; check the ids, the map,"
            " that units are metres, and features.stddev",
        )
    if "placed_anew" in result.counts:
        health.warn(
            "placed_anew",
            "the placed landmarks contradicted the IMU, and are placed anew; if this repeats with"
            " nothing moving in view, check the tracks' covariances and the IMU's noise",
        )
    if "tracks_lost" in result.counts:
        health.warn(
            "tracks_lost",
            "one camera's tracks contradicted the IMU, and the speed is found anew; if this repeats"
            " with nothing moving in view, check the camera's frame, lens and time offset",
        )
    if Effect.DIVERGED in result.effects:
        health.warn(
            "diverged",
            "estimator paper diverged, and gives no estimate until it is reset; lower its gains,"
            " raise the frame rate, or use estimator ppf",
        )
    _warn_of_frame(event.sample, result, config, health)
    if after is not None:
        _warn_of_state(event.sample, result, after, config, health)


def _warn_of_frame(frame: Frame, result: Result, config: Config, health: Health) -> None:
    counts = result.counts
    if Effect.FAR in result.effects and result.gain == "none" and result.errors is None:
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
    if "unknown_id" in counts:
        cure = "or set landmarks.place to always for odometry"
        if config.estimator == "paper":
            cure = "as estimator paper places no landmarks"
        health.drop(
            "unknown_id",
            f"dropped points whose ids are not on the map, such as {frame.sighted_tracks.ids[0]};"
            f" check map_file, {cure}",
            counts["unknown_id"],
        )
    few = frame.size == 0 or bool(
        frame.mapped and result.fit is None and counts.keys() <= {"inliers"} and not result.effects
    )
    health.drops["too_few_points"] += few and result.gain == "none"
    health.warn_if_lasting(
        "too_few_points",
        "frames have too few points to fix the pose: it takes three, not in a line, or a tag",
        few and not frame.has_tags and frame.size > 0,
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
    if Effect.PLACING not in result.effects:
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

"""The report's figures."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from ..core.geometry.rotation import Array
from ..datasets.trajectory import Trajectory
from .errors import Comparison
from .offline import Run
from .recording import Recording

_ESTIMATE: dict[str, Any] = {"color": "tab:blue", "linewidth": 1.0, "label": "estimate"}
_TRUTH: dict[str, Any] = {"color": "tab:green", "linewidth": 2.5, "alpha": 0.6, "label": "truth"}
_LIMIT: dict[str, Any] = {"color": "tab:red", "linewidth": 1.0}
_BOUNDS = {"sd_px": "bound_p", "sd_rx": "bound_r"}


def figures_of(run: Run, comparison: Comparison | None) -> Iterator[tuple[str, Figure]]:
    """Yield each figure with its caption."""
    recording = run.recording
    estimate = recording.trajectory
    if comparison is not None and comparison.alignment is not None:
        estimate = estimate.seen_from(comparison.alignment)
    truth = comparison.truth if comparison else None
    zero_ns = int(recording.stamps_ns[0])
    yield (
        "The path, and the errors against the truth and their bounds",
        overview(estimate, recording, comparison),
    )
    yield "Euler angles (about z, then y, then x) and position", _by_axis(estimate, truth, zero_ns)
    if len(recording.errors):
        caption = "The four errors against each frame's own pose fit, and their funnels"
        yield caption, _funnels(recording, zero_ns)
    yield "The adaptive noise bound σ̂, and the biases", _slow_states(recording, zero_ns)


def overview(estimate: Trajectory, recording: Recording, comparison: Comparison | None) -> Figure:
    figure = Figure(figsize=(11, 5), constrained_layout=True)
    grid = figure.add_gridspec(3, 3, width_ratios=(10, 1, 11))
    space: Any = figure.add_subplot(grid[:, 0], projection="3d")
    if comparison is not None:
        space.plot(*_broken(comparison.seconds, comparison.truth.positions)[1].T, **_TRUTH)
    space.plot(*estimate.positions.T, **_ESTIMATE)
    space.scatter(*estimate.positions[-1], color="tab:blue", marker="*", s=80, label="end")
    space.set(xlabel="x (m)", ylabel="y (m)", zlabel="z (m)")
    extent = np.ptp(estimate.positions, axis=0) + 1e-6
    space.set_box_aspect(np.maximum(extent, 0.4 * extent.max()))
    space.locator_params(nbins=5)
    space.legend(loc="upper left")

    seconds = (recording.stamps_ns - recording.stamps_ns[0]) * 1e-9
    rows = (
        ("attitude", "°", "sd_rx", np.degrees(1.0)),
        ("position", "cm", "sd_px", 100.0),
        ("velocity", "cm/s", "sd_vx", 100.0),
    )
    for index, (name, unit, column, scale) in enumerate(rows):
        axes = figure.add_subplot(grid[index, 2])
        errors = getattr(comparison, name, None)
        if comparison is not None and errors is not None:
            sizes = _broken(comparison.seconds, scale * np.linalg.norm(errors, axis=1))
            axes.plot(*sizes, color="tab:blue", linewidth=0.5, label="error")
        expected = scale * np.linalg.norm(recording.columns(column), axis=1)
        if expected.any():
            axes.plot(seconds, expected, **_LIMIT, alpha=0.8, label="expected (covariance)")
            if column in _BOUNDS:
                bound = scale * recording.columns(_BOUNDS[column], 1)
                axes.plot(seconds, bound, color="black", linewidth=1.0, label="bound (99.9%)")
        if axes.lines:
            axes.set_yscale("log")
        axes.set(ylabel=f"{name} ({unit})", xlabel="time (s)" if index == 2 else "")
        axes.grid(alpha=0.3)
        if index == 0 and axes.lines:
            axes.legend(loc="lower right", bbox_to_anchor=(1.0, 1.0), ncol=3, frameon=False)
    return figure


def _panels(rows: int, columns: int, height: float) -> tuple[Figure, Any]:
    figure = Figure(figsize=(11, height), constrained_layout=True)
    panels: Any = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for axes in panels.flat:
        axes.grid(alpha=0.3)
    for axes in panels[-1]:
        axes.set_xlabel("time (s)")
    return figure, panels


def _by_axis(estimate: Trajectory, truth: Trajectory | None, zero_ns: int) -> Figure:
    figure, panels = _panels(3, 2, 6.0)
    # An angle that hovers around 180 degrees is drawn from 0 to 360.
    lowest = np.where(np.cos(np.radians(_euler(estimate))).mean(axis=0) < -0.5, 0.0, -180.0)
    for trajectory, style in ((truth, _TRUTH), (estimate, _ESTIMATE)):
        if trajectory is None:
            continue
        seconds = (trajectory.stamps_ns - zero_ns) * 1e-9
        angles = (_euler(trajectory) - lowest) % 360.0 + lowest
        for axis, name in enumerate(("roll", "pitch", "yaw")):
            angle = angles[:, axis].copy()
            angle[1:][np.abs(np.diff(angle)) > 180.0] = np.nan
            panels[axis, 0].plot(*_broken(seconds, angle), **style)
            panels[axis, 1].plot(*_broken(seconds, trajectory.positions[:, axis]), **style)
            panels[axis, 0].set_ylabel(f"{name} (°)")
            panels[axis, 1].set_ylabel(f"{'xyz'[axis]} (m)")
    panels[0, 1].legend(loc="lower right", bbox_to_anchor=(1.0, 1.0), ncol=2, frameon=False)
    return figure


def _euler(trajectory: Trajectory) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Gimbal lock spoils only the picture.
        return Rotation.from_quat(trajectory.q_xyzw).as_euler("ZYX", degrees=True)[:, ::-1]


def _funnels(recording: Recording, zero_ns: int) -> Figure:
    figure, panels = _panels(2, 2, 5.0)
    seconds = (recording.frame_stamps_ns - zero_ns) * 1e-9
    labels = ("e₁, attitude", "e₂, x (m)", "e₃, y (m)", "e₄, z (m)")
    for index, (axes, label) in enumerate(zip(panels.flat, labels, strict=True)):
        bound = recording.bounds[:, index]
        axes.plot(
            seconds, recording.errors[:, index], color="tab:blue", linewidth=0.5, label="error"
        )
        axes.plot(seconds, bound, **_LIMIT, label="funnel")
        axes.set_ylabel(label)
        if index == 0:
            axes.set(yscale="log", ylim=(1e-7 * bound.min(), None))
            continue
        axes.plot(seconds, -bound, **_LIMIT)
        if bound.max() > 10.0 * bound.min():
            axes.set_yscale("symlog", linthresh=10.0 ** np.ceil(np.log10(bound.min()) - 0.1))
    panels[0, 1].legend(loc="lower right", bbox_to_anchor=(1.0, 1.0), ncol=2, frameon=False)
    return figure


def _slow_states(recording: Recording, zero_ns: int) -> Figure:
    figure, panels = _panels(1, 3, 3.0)
    seconds = (recording.stamps_ns - zero_ns) * 1e-9
    columns = {"sigma_x": "σ̂", "bgx": "gyro bias (rad/s)", "bax": "accelerometer bias (m/s²)"}
    for axes, (column, title) in zip(panels.flat, columns.items(), strict=True):
        for name, values in zip("xyz", recording.columns(column).T, strict=True):
            axes.plot(seconds, values, linewidth=1.0, label=name)
        axes.set_title(title, fontsize=10)
    panels[0, 0].legend(ncol=3)
    return figure


def _broken(seconds: Array, values: Array) -> tuple[Array, Array]:
    """Put NaN into gaps and jumps in time, so that no line is drawn across them."""
    steps = np.diff(seconds)
    at = np.flatnonzero((steps < 0.0) | (steps > 0.2)) + 1
    return np.insert(seconds, at, np.nan), np.insert(values, at, np.nan, axis=0)

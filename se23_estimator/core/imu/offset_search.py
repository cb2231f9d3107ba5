"""A search for the time offset, by correlation, where it is beyond the filter's linear range.

Half a period of a wobble looks like its opposite, so a long offset can send those steps the wrong
way. This slides the gyro's turns along those that the frames show, and leans on no estimate.
"""

import math
from collections import deque
from functools import partial
from itertools import takewhile

import numpy as np

from ..calibration.extrinsics import sensor_blocks, sensors_of, time_offset_of, with_offset_found
from ..calibration.noise import ImuNoise
from ..config import Config
from ..ekf.blocks import INERTIAL, Columns
from ..ekf.state import State
from ..fusion.history import History
from ..fusion.snapshot import Snapshot
from ..geometry import rotation as rot
from ..geometry.rotation import Array, Quat

_OFFSETS = np.linspace(-0.4, 0.4, 161)
_WINDOW_NS, _PERIOD_NS, _SPACING_NS = 4_000_000_000, 500_000_000, 90_000_000
_LEAST_TURNS, _LEAST_MISS_S, _CONTRAST, _TRIMMED = 12, 0.025, 3.0, 0.85
_UNSURE_VARIANCE, _UNSURE_NOISE, _FOUND_STDDEV = 0.004**2, 4.0, 0.01


class OffsetSearch:
    """It costs nothing while the filter is sure of every offset, and the gyro agrees."""

    def __init__(self, history: History) -> None:
        self._history = history
        self.clear()

    def clear(self) -> None:
        self._gyro: deque[tuple[int, float, float, float]] = deque()
        self._fits: dict[str, deque[tuple[int, Quat]]] = {}
        self._searched_ns = 0

    def see_fit(self, sensor: str, stamp_ns: int, q_xyzw: Quat) -> None:
        """Take the IMU's attitude by a frame, whose stamp holds the nominal offset."""
        fits = self._fits.get(sensor)
        if fits is not None and (not fits or stamp_ns - fits[-1][0] > _SPACING_NS):
            fits.append((stamp_ns, q_xyzw))

    def keep_house(self) -> None:
        latest, now_ns = self._history.latest, self._history.newest_ns
        unsure = [] if latest is None else _unsure(latest)
        self._fits = {name: self._fits.get(name) or deque(maxlen=45) for name in unsure}
        if latest is None or not unsure:
            self._gyro.clear()
            return
        last_ns = self._gyro[-1][0] if self._gyro else -math.inf
        fresh = list(takewhile(lambda step: step.stamp_ns > last_ns, reversed(self._history.steps)))
        self._gyro.extend((at_ns, x, y, z) for at_ns, (x, y, z, *_), *_ in reversed(fresh))
        while self._gyro[0][0] < now_ns - _WINDOW_NS:
            self._gyro.popleft()
        moving = self._history.steps[-1].imu.excitation.shows_time_offset
        if abs(now_ns - self._searched_ns) < _PERIOD_NS or not moving:
            return
        self._searched_ns = now_ns
        for name, fits in self._fits.items():
            if (better := self._search(fits, time_offset_of(latest.state, name))) is not None:
                self._history.amend(partial(_with_offset, name, better, self._history.config))

    def _search(self, fits: deque[tuple[int, Quat]], held: float) -> float | None:
        first_ns = self._gyro[0][0]
        gyro = np.array([((at_ns - first_ns) * 1e-9, *rates) for at_ns, *rates in self._gyro])
        times = np.array([(at_ns - first_ns) * 1e-9 for at_ns, _ in fits])
        inside = (times + _OFFSETS[0] > 0.0) & (times + _OFFSETS[-1] < gyro[-1, 0])
        if inside.sum() <= _LEAST_TURNS:
            return None
        back = np.array([rot.conjugate(q_xyzw) for _, q_xyzw in fits])[inside]
        turns = -rot.turns_between(back[:-1], back[1:])
        squares = turn_misfits(gyro, times[inside], turns, _OFFSETS)
        costs = np.sort(squares)[:, : round(_TRIMMED * len(turns))].mean(axis=1)
        motion = (turns / np.diff(times[inside])[:, None]).var(axis=0).sum()
        best = int(costs.argmin())
        rivals = np.abs(_OFFSETS - _OFFSETS[best]) > 0.15
        clear = min(float(np.interp(held, _OFFSETS, costs)), costs[rivals].min(), motion)
        if abs(_OFFSETS[best] - held) < _LEAST_MISS_S or clear < _CONTRAST * costs[best]:
            return None
        # A passing fault of the gyro favours any offset that shifts it out of the window.
        better = squares[best] < squares[np.abs(_OFFSETS - held).argmin()]
        return float(_OFFSETS[best]) if better.mean() > 0.6 else None


def turn_misfits(gyro: Array, times: Array, turns: Array, offsets: Array) -> Array:
    """Return, for each offset, the squared miss of the gyro in each turn between frames.

    Rows of `gyro` are a time and three rates. A steady bias costs nothing.
    """
    steps = 0.5 * (gyro[1:, 1:] + gyro[:-1, 1:]) * np.diff(gyro[:, :1], axis=0)
    angles = np.vstack([np.zeros(3), steps.cumsum(axis=0)])
    moments = times + offsets[:, None]
    swept = np.stack([np.interp(moments, gyro[:, 0], column) for column in angles.T], axis=2)
    misses = (np.diff(swept, axis=1) - turns) / np.diff(times)[:, None]
    return ((misses - np.median(misses, axis=1, keepdims=True)) ** 2).sum(axis=2)


def _unsure(now: Snapshot) -> list[str]:
    state, noisy = now.state, now.imu_noise.gyro.value > math.log(_UNSURE_NOISE)
    return [
        each.sensor
        for each in sensors_of(state)
        if (block := sensor_blocks(each.sensor)[1]) in state.priors
        and (noisy or state.covariance.variances(block).item() > _UNSURE_VARIANCE)
    ]


def _with_offset(sensor: str, seconds: float, config: Config, now: Snapshot) -> Snapshot:
    """Set the offset, and reopen the pose, the biases and the noise, which it had biased."""
    state = with_offset_found(now.state, sensor, seconds, _FOUND_STDDEV, config)
    first = State.initial(state.stamp_ns, state.navigation, config).covariance.of(INERTIAL)
    state = state.without(lambda block: isinstance(block, Columns)).forgotten(INERTIAL, first)
    epochs = now.epochs._replace(upset_ns=state.stamp_ns)
    return now._replace(state=state, epochs=epochs, imu_noise=ImuNoise())

"""A time offset found by search, for when the filter's linear steps have led it astray.

Half a period of a wobble looks like its opposite, so a long offset can send those steps the wrong
way. This slides the gyro's turns along those that the frames show, and leans on no estimate.
"""

import math
from collections import deque
from itertools import takewhile

import numpy as np

from ..config import ImuSettings
from ..geometry import rotation as rot
from ..geometry.rotation import Array, Quat
from ..state.blocks import sensor_blocks
from ..steps.filter_state import FilterState
from .history import History

_OFFSETS = np.linspace(-0.4, 0.4, 161)
_WINDOW_NS, _PERIOD_NS, _SPACING_NS = 4_000_000_000, 500_000_000, 90_000_000
_LEAST_TURNS, _LEAST_MISS_S, _CONTRAST = 12, 0.025, 3.0
_UNSURE_VARIANCE, _UNSURE_NOISE = 0.004**2, 4.0


class OffsetSearch:
    """It costs nothing while the filter is sure of every offset, and the gyro agrees."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._gyro: deque[tuple[int, float, float, float]] = deque()
        self._fits: dict[str, deque[tuple[int, Quat]]] = {}
        self._searched_ns = 0
        self.found: dict[str, float] = {}
        """By sensor, seconds beyond its declared offset. Whoever uses an entry removes it."""

    def see_fit(self, sensor: str, declared_ns: int, sensor_q: Quat, mount_q: Quat) -> None:
        fits = self._fits.get(sensor)
        if fits is not None and (not fits or declared_ns - fits[-1][0] > _SPACING_NS):
            fits.append((declared_ns, rot.multiply(sensor_q, rot.conjugate(mount_q))))

    def keep_house(self) -> None:
        latest, now_ns = self._history.latest, self._history.newest_ns
        unsure = [] if latest is None else _unsure(latest, self._history.config.imu)
        self._fits = {name: self._fits.get(name) or deque(maxlen=45) for name in unsure}
        if latest is None or not unsure:
            self._gyro.clear()
            return
        last_ns = self._gyro[-1][0] if self._gyro else -math.inf
        fresh = list(takewhile(lambda step: step[0] > last_ns, reversed(self._history.steps)))
        self._gyro.extend((at_ns, x, y, z) for at_ns, (x, y, z, *_), _, _ in reversed(fresh))
        while self._gyro[0][0] < now_ns - _WINDOW_NS:
            self._gyro.popleft()
        if abs(now_ns - self._searched_ns) < _PERIOD_NS or not latest.learning.excitation.is_moving:
            return
        self._searched_ns = now_ns
        for name, fits in self._fits.items():
            held = latest.state.values[sensor_blocks(name)[1]].seconds
            if (better := self._search(fits, held)) is not None:
                self.found[name] = better

    def _search(self, fits: deque[tuple[int, Quat]], held: float) -> float | None:
        first_ns = self._gyro[0][0]
        gyro = np.array([((at_ns - first_ns) * 1e-9, *rates) for at_ns, *rates in self._gyro])
        times = np.array([(at_ns - first_ns) * 1e-9 for at_ns, _ in fits])
        inside = (times + _OFFSETS[0] > 0.0) & (times + _OFFSETS[-1] < gyro[-1, 0])
        if inside.sum() <= _LEAST_TURNS:
            return None
        back = np.array([rot.conjugate(q_xyzw) for _, q_xyzw in fits])[inside]
        costs = turn_misfits(gyro, times[inside], -rot.turns_between(back[:-1], back[1:]), _OFFSETS)
        best = int(costs.argmin())
        rivals = np.abs(_OFFSETS - _OFFSETS[best]) > 0.15
        clear = min(float(np.interp(held, _OFFSETS, costs)), costs[rivals].min())
        if abs(_OFFSETS[best] - held) < _LEAST_MISS_S or clear < _CONTRAST * costs[best]:
            return None
        return float(_OFFSETS[best])


def turn_misfits(gyro: Array, times: Array, turns: Array, offsets: Array) -> Array:
    """Return, for each offset, how badly the gyro explains the turns between frames.

    Rows of `gyro` are a time and three rates. A steady bias, and a few wild frames, cost nothing.
    """
    steps = 0.5 * (gyro[1:, 1:] + gyro[:-1, 1:]) * np.diff(gyro[:, :1], axis=0)
    angles = np.vstack([np.zeros(3), steps.cumsum(axis=0)])
    moments = times + offsets[:, None]
    swept = np.stack([np.interp(moments, gyro[:, 0], column) for column in angles.T], axis=2)
    misses = (np.diff(swept, axis=1) - turns) / np.diff(times)[:, None]
    squares = np.sort(((misses - np.median(misses, axis=1, keepdims=True)) ** 2).sum(axis=2))
    return squares[:, : max(round(0.85 * squares.shape[1]), 1)].mean(axis=1)


def _unsure(now: FilterState, imu: ImuSettings) -> list[str]:
    noisy, covariance = now.learning.imu_noise.growth(imu)[0] > _UNSURE_NOISE, now.state.covariance
    return [
        name
        for name in now.learning.sensors
        if (block := sensor_blocks(name)[1]) in now.learning.beliefs
        and (noisy or covariance.variances(block).item() > _UNSURE_VARIANCE)
    ]

"""How dead reckoning differs from another source's path, where a gross mistake explains that.

Both are cut into steps of a second, as complex numbers in the horizontal plane. Each mistake
predicts the other's steps from the reckoned ones, with one complex factor that is fitted.
"""

import cmath
import math
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np

from ..calibration.observability import LEAST_FORCE, LEAST_TURN
from ..geometry.rotation import Array
from .finding import Passed
from .imu_units import GROSS
from .paths import Kind, Path, Track, track_of

GROSS_TURN = math.radians(15.0)

_STEP_S, _LONGEST_STEP_S, _LEAST_S = 0.95, 3.0, 3.0
_INLIER_SHARE = 0.8
"""The share of the steps that counts, so that a slip or a jump does not."""

_LEAST_MISFIT, _LEAST_SHARE, _UNEXPLAINED_SHARE = 0.01, 0.04, 0.4
"""Floors under the RMS misfit, in metres and over the RMS step; and the most that a fit leaves."""

_WANDER_SIGMAS = 4.7
"""Two errors of 3.3 declared deviations, that are independent, differ by this many."""

_DECISIVE_DEVIANCE, _MISFIT_RATIO = 22.0, 1.5
"""It takes twice these log-odds against a sound source, and so many times the misfit."""


class Mistake(Enum):
    EMPTY = auto()
    UNSIGNED = auto()
    WORLD_AXES = auto()
    FACTOR = auto()
    OTHER = auto()
    """The steps' lengths differ grossly, in no simple way."""


class Signature(NamedTuple):
    mistake: Mistake
    factor: complex = 1.0
    """The reckoned steps over the other's."""
    since_ns: int = 0

    @property
    def is_simple(self) -> bool:
        return self.mistake is not Mistake.OTHER


class _Steps(NamedTuple):
    other: Array
    reckoned: Array
    """Turned into the other's axes, if both show the heading."""
    unturned: Array
    """As if the twist were in fixed axes."""
    swings: Array
    """The steps of a lever arm of 1 along the reckoned frame's x axis, in the same axes."""
    seconds: float
    """The time in which either has moved."""
    wander: float
    """The RMS step by which the other's declared error may change over that time."""


def signature_of(reckoned: Path, other: Path, since_ns: int) -> Signature | Passed:
    steps = _steps(reckoned, other, since_ns)
    if steps is None or steps.seconds < _LEAST_S:
        return Passed.UNDECIDED
    seen, own, is_aligned = steps.other, steps.reckoned, other.witness.shows_heading
    if reckoned.witness.kind is Kind.TWIST and not reckoned.has_moved:
        moves = _is_smooth(seen) and _rms(seen) > steps.wander and _imu_moves(reckoned, since_ns)
        return Signature(Mistake.EMPTY) if moves else Passed.UNDECIDED
    size, misfit = _rms(seen), partial(_misfit, seen)
    gain = _gain(seen, own)
    if (sound := misfit(_sound(gain, is_aligned) * own)) < 0.5 * _UNEXPLAINED_SHARE * size:
        return Passed.YES
    found = {Mistake.FACTOR: misfit(gain * own)}
    if reckoned.witness.kind is Kind.TWIST:
        unturned = steps.unturned
        found[Mistake.WORLD_AXES] = 1.2 * misfit(_sound(_gain(seen, unturned), False) * unturned)
        if not reckoned.has_reversed:
            axis = 1.0 if is_aligned else cmath.sqrt(np.sum((seen * own.conj()) ** 2))
            signed = own * np.sign((seen * (axis * own).conj()).real)
            found[Mistake.UNSIGNED] = 1.2 * misfit(_sound(_gain(seen, signed), is_aligned) * signed)
    mistake, least = min(found.items(), key=lambda item: item[1])
    if not _is_decisive(sound, least, steps):
        differs = np.median(np.abs(np.abs(own) - np.abs(seen))) > max(
            (GROSS - 1.0) * size, steps.wander
        )
        return Signature(Mistake.OTHER) if differs and _is_smooth(seen) else Passed.UNDECIDED
    return Signature(mistake, 1.0 / (gain if is_aligned else abs(gain)), since_ns)


def lever_of(reckoned: Path, other: Path, since_ns: int) -> complex | None:
    """Return how far the other sensor is from where TF has it, if that explains their difference.

    It is x + iy in the reckoned frame. That frame may as well be off by the opposite.
    """
    steps = _steps(reckoned, other, since_ns)
    if steps is None or steps.seconds < _LEAST_S:
        return None
    seen, own, kept = steps.other, steps.reckoned, np.arange(len(steps.other))
    columns = np.column_stack([own, steps.swings])
    for _ in range(3):
        gain, swing = np.linalg.lstsq(columns[kept], seen[kept], rcond=1e-3)[0]
        kept = np.abs(seen - columns.dot([gain, swing])).argsort()[
            : math.ceil(_INLIER_SHARE * len(seen))
        ]
    is_aligned = other.witness.shows_heading
    least = _misfit(seen, _sound(gain, is_aligned) * own + swing * steps.swings)
    sound = _misfit(seen, _sound(_gain(seen, own), is_aligned) * own)
    return complex(swing / gain) if _is_decisive(sound, least, steps) and gain else None


def _misfit(seen: Array, predicted: Array) -> float:
    """Return the RMS difference without the worst steps, and never less than the floors."""
    squares = np.sort(np.abs(seen - predicted) ** 2)[: math.ceil(_INLIER_SHARE * len(seen))]
    return math.sqrt(squares.mean() + _LEAST_MISFIT**2 + (_LEAST_SHARE * _rms(seen)) ** 2)


def _is_decisive(sound: float, least: float, steps: _Steps) -> bool:
    """Weigh two misfits by their likelihoods, with two independent numbers in each second."""
    is_explained = least < _UNEXPLAINED_SHARE * _rms(steps.other) and sound > max(
        _MISFIT_RATIO * least, steps.wander
    )
    return is_explained and 4.0 * steps.seconds * math.log(sound / least) > _DECISIVE_DEVIANCE


def _steps(reckoned: Path, other: Path, since_ns: int) -> _Steps | None:
    """Take the other's steps, and the reckoned ones over the same times, both at one point."""
    ours, theirs = reckoned.since(since_ns - 10**9), other.since(since_ns)
    if min(len(ours), len(theirs)) < 4:
        return None
    own, seen = (track_of(each, since_ns, reckoned.mount) for each in (ours, theirs))
    if reckoned.witness.kind is Kind.TWIST and not seen.is_upright:
        return None
    ends = np.minimum(seen.seconds.searchsorted(seen.seconds + _STEP_S), len(theirs) - 1)
    lengths, chains = seen.seconds[ends] - seen.seconds, _at(own, own.chains, seen)
    used = (lengths >= _STEP_S) & (lengths < _LONGEST_STEP_S) & (seen.chains[ends] == seen.chains)
    used &= (chains[ends] == chains) & (chains % 1.0 == 0.0)
    used &= (seen.seconds >= own.seconds[0]) & (seen.seconds[ends] <= own.seconds[-1])
    middles = np.exp(1j * np.angle(own.headings[1:] + own.headings[:-1]))
    unturned = np.append(0.0, np.cumsum(np.diff(own.places) / middles))
    headings = _at(own, own.headings, seen)
    places = seen.places, _at(own, own.places, seen), _at(own, unturned, seen)
    moves, own_moves, unturned, swings = (each[ends] - each for each in (*places, headings))
    if other.witness.shows_heading:
        turns = seen.headings * headings.conj()
        turns = np.exp(1j * np.angle(turns[ends] + turns))
        own_moves, swings = own_moves * turns, swings * turns
    sizes = np.maximum(np.abs(moves), np.abs(own_moves))
    used &= sizes > max(5.0 * _LEAST_MISFIT, 0.25 * float(np.median(sizes)))
    seconds = float(np.minimum(np.gradient(seen.seconds), _STEP_S)[used].sum())
    wander = _WANDER_SIGMAS * other.stddev / max(seconds, _STEP_S)
    return _Steps(moves[used], own_moves[used], unturned[used], swings[used], seconds, wander)


def _at(track: Track, values: Array, other: Track) -> Array:
    return np.interp(other.seconds, track.seconds, values)


def _gain(seen: Array, own: Array) -> complex:
    """Return the factor that takes one to the other, by least squares without the worst steps."""
    kept = np.arange(len(seen))
    for _ in range(3):
        gain = complex(np.vdot(own[kept], seen[kept]) / (np.vdot(own[kept], own[kept]) + 1e-12))
        kept = np.abs(seen - gain * own).argsort()[: math.ceil(_INLIER_SHARE * len(seen))]
    return gain or 1e-12


def _sound(gain: complex, is_aligned: bool) -> complex:
    """Return the nearest factor that is no gross mistake."""
    size, angle = cmath.polar(gain)
    angle = min(max(angle, -GROSS_TURN), GROSS_TURN) if is_aligned else angle
    return cmath.rect(min(max(size, 1.0 / GROSS**0.5), GROSS**0.5), angle)


def _imu_moves(path: Path, since_ns: int) -> bool:
    """Tell whether the IMU's readings change. A parked receiver's fixes wander smoothly too."""
    readings = [each.reading for each in path.since(since_ns) if each.reading is not None]
    if not readings:
        return False
    gyro, accel = np.linalg.norm(np.std(readings, axis=0).reshape(2, 3), axis=1)
    return bool(gyro > LEAST_TURN or accel > 0.5 * LEAST_FORCE)


def _is_smooth(steps: Array) -> bool:
    """Tell motion from noise and from a jump: successive steps are alike, and most are."""
    return bool(np.quantile(np.abs(np.diff(steps)), _INLIER_SHARE) < 0.7 * np.median(np.abs(steps)))


def _rms(values: Array) -> float:
    return math.sqrt(float(np.mean(np.abs(values) ** 2)))

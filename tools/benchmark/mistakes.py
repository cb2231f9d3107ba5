"""Gross mistakes: how soon each is named, and the error once its printed cure is applied."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

from scenes.mistakes import MISTAKES, cured, diagnoses_of
from scenes.ordinary import ordinary_robot
from scenes.tag_camera import TagCamera
from scenes.tag_scene import TagScene, among_tags

from .scenarios import Data, errors_of, run_scene
from .tables import judged, table

_SECONDS, _WHEELED_SEED = 35.0, 1004


def _error(scene: TagScene, **settings: object) -> float:
    return errors_of(run_scene(scene, "ppf", **settings).comparison)[1]


def _cell(job: tuple[TagScene, float, str]) -> str:
    clean, error, name = job
    cause, spoil = MISTAKES[name]
    said = diagnoses_of(scene := spoil(clean))
    if [each.cause for _, each in said] != [cause]:
        return judged(", ".join(each.cause for _, each in said) or "nothing", False)
    ((seconds, diagnosis),), text = said, f"{said[0][0]:.0f} s"
    if (cure := cured(scene, diagnosis.message)) is None:
        return judged(text, seconds <= 30.0)
    ratio = _error(cure[0], **cure[1]) / error
    return judged(f"{text}; {ratio:.2f} ×", seconds <= 30.0 and ratio <= 1.5)


def measure(data: Data) -> str:
    flight = data.flights[data.reference]
    rows = flight.stamps_ns < flight.stamps_ns[0] + _SECONDS * 1e9
    whole = among_tags(flight, TagCamera())
    cut = replace(
        flight, stamps_ns=flight.stamps_ns[rows], gyro=flight.gyro[rows], accel=flight.accel[rows]
    )
    seen = [each for each in whole.seen if each[0] < cut.stamps_ns[-1]]
    scenes = replace(whole, flight=cut, seen=seen), ordinary_robot(_WHEELED_SEED, _SECONDS).scene
    with ProcessPoolExecutor() as pool:
        errors = list(pool.map(_error, scenes))
        jobs = [(*each, name) for name in MISTAKES for each in zip(scenes, errors, strict=True)]
        cells = list(pool.map(_cell, jobs))
    lines = [
        [name, f"`{cause}`", *cells[2 * index : 2 * index + 2]]
        for index, (name, (cause, _)) in enumerate(MISTAKES.items())
    ]
    return table(["mistake", "cause", data.reference, "an ordinary robot on wheels"], lines)

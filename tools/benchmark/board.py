"""EuRoC's calibration recording: real corners of a printed board, against single pictures."""

import json
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from scenes.recordings import reference_of
from se23_estimator import Config, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.headers import stamp_of
from se23_estimator.datasets.bag_cameras import CameraChoice
from se23_estimator.datasets.bag_reader import DETECTIONS, Bag
from se23_estimator.datasets.trajectory import Trajectory
from se23_estimator.evaluation.errors import Comparison, compare
from se23_estimator.evaluation.offline import run_bag
from se23_estimator.evaluation.recording import consistency, integrity
from se23_estimator.files.tag_maps import load_tag_map, tag_map_as_yaml
from se23_estimator.maps.tags import Tag
from se23_estimator.messages.detections import detections_from
from se23_estimator.vision.camera import camera_from_info
from se23_estimator.vision.settings import TagSettings

from .scenarios import ESTIMATORS, Data, errors_of
from .tables import BOUND, bound_cells, cell, table

_AFTER_S = 30.0
_CORNER_TAGS = (0, 5, 30, 35)


def measure(data: Data) -> str:
    folder = next(data.folder.rglob("euroc_april_cam0"), None)
    if folder is None:
        return "The folder of data has no `euroc_april_cam0`."
    tags, rows = load_tag_map(folder / "tags.yaml"), []
    for label, used in (
        ("all", tags),
        ("the four corner tags", {k: tags[k] for k in _CORNER_TAGS}),
    ):
        alone = errors_of(_against_reference(folder, _single_pictures(folder, used)), _AFTER_S)
        with ProcessPoolExecutor() as pool:
            results = list(pool.map(partial(_filtered, folder, used), ESTIMATORS))
        rows.append([label, "each picture alone", cell(alone[0], 2), cell(alone[1], 2), "", "", ""])
        for name, (degrees, centimetres, nees, *bound) in zip(ESTIMATORS, results, strict=True):
            errors = cell(degrees, 2), cell(centimetres, 2, alone[1]), cell(nees, 1, 6.0)
            rows.append([label, f"`{name}`", *errors, *bound_cells(*bound)])
    return table(["tags", "estimator", "attitude, °", "position, cm", "NEES", *BOUND], rows)


def _against_reference(folder: Path, estimate: Trajectory) -> Comparison:
    comparison = compare(estimate, reference_of(folder))
    assert comparison is not None
    return comparison


def _filtered(folder: Path, tags: dict[int, Tag], estimator: str) -> tuple[float, ...]:
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "tags.yaml")).write_text(tag_map_as_yaml(tags))
        config = Config().updated({"estimator": estimator, "tag_map": str(path)})
        recording = run_bag(folder / "bag", config, choice=CameraChoice(TagSettings())).recording
    comparison = _against_reference(folder, recording.trajectory)
    degrees, centimetres, _ = errors_of(comparison, _AFTER_S)
    nees = consistency(recording, comparison, _AFTER_S)[1]
    return degrees, centimetres, nees, *integrity(recording, comparison)


def _single_pictures(folder: Path, tags: dict[int, Tag]) -> Trajectory:
    """Fit OpenCV's pose to each picture, and give it the reference's mount."""
    mount = json.loads((folder / "reference.json").read_text())["mount"]
    base_T_camera = Pose(rot.normalised(mount["orientation_xyzw"]), tuple(mount["position"]))
    stamps_ns, poses = [], []
    with Bag(folder / "bag") as bag:
        camera = camera_from_info(bag.first("/camera/camera_info")).as_rectified()
        for *_, raw in bag.read(["/detections"]):
            message = bag.decode(raw, DETECTIONS)
            found = detections_from(message, camera, TagSettings().family)
            found = found.select(np.isin(found.ids, list(tags)))
            if len(found.ids):
                corners = np.vstack([tags[key].corners for key in found.ids.tolist()])
                _, turn, move = cv2.solvePnP(corners, found.corners.reshape(-1, 2), np.eye(3), None)
                camera_T_map = Pose(rot.exp(turn.ravel()), tuple(move.ravel()))
                stamps_ns.append(stamp_of(message))
                poses.append((base_T_camera @ camera_T_map).inverse())
    positions, q_xyzw = [each.position for each in poses], [each.q_xyzw for each in poses]
    return Trajectory(np.array(stamps_ns), np.array(positions), np.array(q_xyzw))

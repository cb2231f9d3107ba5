"""A bag's IMU, and where its sensors sit: by TF, and by a camchain where TF is silent."""

from itertools import islice, takewhile

from ..core.errors import InputError
from ..core.geometry.pose import IDENTITY, Pose
from ..core.health import Health
from ..files.text import log
from ..messages import cdr
from ..messages.frame_tree import LATEST, FrameTree
from ..messages.frames import Frames
from .bag_reader import IMU, TRANSFORMS, Bag

UNNAMED_IMU = "imu0"

_EARLY_TRANSFORMS = 500


def pick_imu(bag: Bag, asked: str | None, asked_accel: str | None) -> tuple[str, str | None]:
    """Return the IMU's topic, and the accelerometer's if that has one of its own."""
    accel = bag.pick(IMU, "", asked_accel, "--accel-topic") if asked_accel else None
    topics = [topic for topic in bag.topics(IMU) if topic != accel]
    if accel is None and asked is None and len(topics) == 2:
        halves = {_half(bag, topic): topic for topic in topics}
        if halves.keys() == {"gyro", "accel"}:
            return halves["gyro"], halves["accel"]
    only = topics[0] if accel and len(topics) == 1 else None
    imu = bag.pick(IMU, "/imu", asked or only, "--imu-topic")
    if imu is None:
        raise InputError(f"{bag.path} has no {IMU} topic; it has {bag.listing()}")
    return imu, accel


def _half(bag: Bag, topic: str) -> str:
    """Tell what a topic measures. RealSense's driver fills the other half with plain zeros."""
    entries = islice(bag.read([topic]), 20)
    samples = [bag.parse(cdr.read_imu, bag.as_cdr(data, IMU))[0] for *_, data in entries]
    return " ".join(
        half for half in ("gyro", "accel") if any(any(getattr(s, half) or ()) for s in samples)
    )


class BagTransforms:
    """Static transforms hold for all time, wherever in the bag they were recorded."""

    def __init__(self, bag: Bag, frames: Frames) -> None:
        self._bag, self.frames, every = bag, frames, bag.topics(TRANSFORMS)
        self._static = [topic for topic in every if topic.endswith("tf_static")]
        self.moving = [topic for topic in every if topic not in self._static]
        self.is_empty = not every
        self._early: Frames | None = None
        self._early_tree = FrameTree()
        self._load(frames, self._static, None)

    def early(self, target: str, source: str) -> Pose | None:
        """Look a transform up among the static ones and the first that move."""
        found = self._with_moving().lookup(target, source, LATEST)
        return found[0] if found else None

    def top_of(self, frame: str, map_frame: str) -> str:
        """Return a frame's furthest ancestor below the map, or nothing if it has none."""
        self._with_moving()
        above = self._early_tree.ancestors_of(frame)[1:]
        return ["", *takewhile(lambda each: each != map_frame, above)][-1]

    def link(self, parent: str, child: str, pose: Pose) -> None:
        """Join two frames that TF does not join."""
        for frames in (self._with_moving(), self.frames):
            frames.join(parent, child, pose)

    def fill_in(self, base: str, imu: str, cameras: dict[str, Pose | None]) -> None:
        """Add what TF lacks, from the cameras' poses on the IMU."""
        for camera, imu_T_camera in cameras.items():
            if imu_T_camera is not None and self.early(imu, camera) is None:
                self.link(imu, camera, imu_T_camera)
        if any(cameras.values()) and self.early(base, imu) is None:
            log.warning("TF does not place %r on %r, so the poses are the IMU's own", imu, base)
            self.link(base, imu, IDENTITY)

    def _with_moving(self) -> Frames:
        if self._early is None:
            self._early = Frames(Health(), self._early_tree)
            self._load(self._early, self._static, None)
            self._load(self._early, self.moving, _EARLY_TRANSFORMS)
        return self._early

    def _load(self, frames: Frames, topics: list[str], most: int | None) -> None:
        for _, _, data in islice(self._bag.read(topics), most):
            frames.add(self._bag.decode(data, TRANSFORMS), topics is self._static)

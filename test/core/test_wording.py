import re
import shlex
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from se23_estimator import Pose
from se23_estimator.core.wording import static_transform
from se23_estimator.evaluation import page

TURNS = [
    *Rotation.random(5, random_state=0),
    Rotation.from_euler("xyz", (0.4, np.pi / 2, -1.0)),
    Rotation.from_euler("xyz", (0.4, -np.pi / 2, 2.0)),
    Rotation.from_euler("xyz", (np.pi, 0.0, np.pi)),
]


@pytest.mark.parametrize("turn", TURNS)
def test_a_transforms_urdf_origin_and_its_command_give_the_same_pose(turn):
    text = static_transform(Pose(tuple(turn.as_quat()), (0.1, -0.2, 0.3)), "base_link", "camera")
    origin = ElementTree.fromstring(re.search(r"<origin.*/>", text)[0])
    xyz, rpy = (np.array(origin.get(key).split(), float) for key in ("xyz", "rpy"))
    assert xyz == pytest.approx((0.1, -0.2, 0.3))
    assert (Rotation.from_euler("xyz", rpy) * turn.inv()).magnitude() < 3e-4
    words = shlex.split(text[text.index("ros2 ") :])
    assert words[:4] == ["ros2", "run", "tf2_ros", "static_transform_publisher"]
    flags = dict(zip(words[4::2], words[5::2], strict=True))
    told = Rotation.from_quat([float(flags[f"--q{axis}"]) for axis in "xyzw"])
    assert (told * turn.inv()).magnitude() < 3e-4
    assert (flags["--frame-id"], flags["--child-frame-id"]) == ("base_link", "camera")


def test_the_report_sets_a_cure_apart_and_ends_it_with_no_full_stop():
    cure = static_transform(Pose(), "base_link", "<b>camera")
    html = page.advice({"mount_differs": f"it is off; publish {cure}"}, {})
    origin, command = re.findall("<code>(.*?)</code>", html)
    assert origin.startswith("&lt;origin xyz=")
    assert command.startswith("ros2 run tf2_ros")
    assert html.endswith("--child-frame-id &lt;b&gt;camera</code></table>")

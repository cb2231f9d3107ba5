import math
import re
import textwrap
from pathlib import Path

import numpy as np

from se23_estimator import Config, Estimator
from se23_estimator.core.ekf.blocks import MOVING, POSITION
from se23_estimator.core.ekf.covariance import layout_of
from se23_estimator.core.ekf.measurement import Measurement
from se23_estimator.core.input.history import Event
from se23_estimator.core.sources.source import Observation, Source
from se23_estimator.evaluation.replay import samples_of
from support.flights import standing


def test_the_docs_altimeter_holds_the_height_and_gets_a_status():
    page = (Path(__file__).parents[3] / "docs/architecture.md").read_text()
    (example,) = re.findall(r"```python\n(.*?)   ```", page, re.S)
    names = {each.__name__: each for each in (math, layout_of, Measurement, Observation, Source)}
    names.update(np=np, MOVING=MOVING, POSITION=POSITION)
    exec(textwrap.dedent(example), names)
    estimator, source = Estimator(Config(init="configured")), names["Height"]()
    for index, sample in enumerate(samples_of(standing(4.0))):
        estimator.add_imu(sample)
        if index % 20 == 10:
            estimator.history.add(Event(sample.stamp_ns, [(source, 0.3)], 1))
    assert abs(estimator.estimate().position[2] - 0.3) < 0.1
    assert estimator.status().sources["height"].fused == 40

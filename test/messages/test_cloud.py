from types import SimpleNamespace as Message

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from se23_estimator import InputError
from se23_estimator.messages.cloud import frame_from, map_resolution

TYPES = ["i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"]
NAMES = ["x", "y", "z", "id", "map_x", "map_y", "map_z", "weight", "intensity"]
NAMES += ["cov_xx", "cov_xy", "cov_xz", "cov_yy", "cov_yz", "cov_zz"]


def cloud_of(columns, kinds, gaps=None, big_endian=False, height=1, row_padding=0):
    width = len(next(iter(columns.values()))) // height
    fields, offset = [], 0
    for name, kind, gap in zip(columns, kinds, gaps or [0] * len(kinds), strict=True):
        fields.append(Message(name=name, offset=offset, datatype=TYPES.index(kind) + 1, count=1))
        offset += int(kind[1]) + gap
    data = bytearray(height * (width * offset + row_padding))
    for field, kind in zip(fields, kinds, strict=True):
        for index, value in enumerate(columns[field.name]):
            at = index * offset + index // width * row_padding + field.offset
            data[at : at + int(kind[1])] = np.array(value, "<>"[big_endian] + kind).tobytes()
    return Message(
        header=Message(stamp=Message(sec=1403715523, nanosec=912143104), frame_id="camera"),
        **{"width": width, "height": height, "fields": fields, "is_bigendian": big_endian},
        **{"point_step": offset, "row_step": width * offset + row_padding, "data": bytes(data)},
    )


def each_field(strategy):
    return st.lists(strategy, min_size=len(NAMES), max_size=len(NAMES))


@given(
    st.permutations(NAMES),
    each_field(st.sampled_from(TYPES)),
    each_field(st.integers(0, 5)),
    st.booleans(),
    st.sampled_from([1, 2, 3]),
    st.integers(0, 7),
)
def test_fields_are_read_in_any_order_type_and_padding(order, kinds, gaps, big, height, padding):
    columns = {name: np.arange(6) + 6 * NAMES.index(name) for name in order}
    frame = frame_from(cloud_of(columns, kinds, gaps, big, height, padding))
    assert frame.stamp_ns == 1403715523912143104
    assert np.array_equal(frame.points.T, [columns[name] for name in "xyz"])
    assert np.array_equal(frame.map_points[:, 2], columns["map_z"])
    assert np.array_equal([frame.ids, frame.weights], [columns["id"], columns["weight"]])
    assert np.array_equal(frame.covariances[:, 2, 1], columns["cov_yz"])
    assert np.array_equal(frame.covariances, frame.covariances.transpose(0, 2, 1))


def plain_cloud(*names):
    names = names or ("x", "y", "z", "id")
    return cloud_of({name: np.arange(4) for name in names}, ["f4"] * len(names))


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (("x", "y", "id"), "lacks the field z"),
        (("x", "y", "z"), "needs the field id"),
        (("x", "y", "z", "map_x"), "map_y, map_z"),
        (("x", "y", "z", "id", "cov_xx", "cov_yy", "cov_zz"), "cov_xy"),
    ],
)
def test_missing_fields_are_named(names, words):
    with pytest.raises(InputError, match=words):
        frame_from(plain_cloud(*names))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"data": bytes(63)}, "do not add up"),
        ({"width": 3, "row_step": 48}, "do not add up"),
        ({"point_step": 12}, "past point_step"),
        ({"width": 2**31}, "limit is 100000"),
    ],
)
def test_sizes_that_do_not_add_up_are_refused(change, words):
    with pytest.raises(InputError, match=words):
        frame_from(Message(**{**vars(plain_cloud()), **change}))


@given(
    st.sampled_from(["width", "height", "point_step", "row_step", "offset", "datatype", "count"]),
    st.integers(0, 70) | st.integers(0, 2**32 - 1),
)
def test_any_header_gives_a_frame_or_an_error_in_words(name, value):
    cloud = plain_cloud()
    setattr(cloud if hasattr(cloud, name) else cloud.fields[1], name, value)
    try:
        outcome = frame_from(cloud).points.shape[1]
    except InputError as error:
        outcome = str(error)
    assert outcome == 3 or "feature cloud" in outcome


@pytest.mark.parametrize(("kind", "step"), [("f4", 0.5), ("f8", 0.0)])
def test_the_rounding_of_float32_utm_coordinates_is_known(kind, step):
    columns = {name: [5_400_000.0] for name in ("x", "y", "z", "map_x", "map_y", "map_z")}
    cloud = cloud_of(columns, [kind] * 6)
    assert map_resolution(cloud, frame_from(cloud)) == step

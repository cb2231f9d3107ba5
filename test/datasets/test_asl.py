import shutil
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from se23_estimator import InputError
from se23_estimator.datasets import source as sources
from se23_estimator.datasets.asl import read_flight, read_picture_list
from se23_estimator.datasets.simulated import simulated_flight
from se23_estimator.datasets.source import Source
from se23_estimator.files.tables import Table
from support.flights import OPTICAL, sensor_yaml, write_asl, write_truth
from support.variants import ANY_TEXT, CSV_TEXT, YAML_TEXT

FLIGHT = simulated_flight(0.2, start_s=0.912143104)


@pytest.fixture
def dataset(tmp_path):
    return write_asl(tmp_path / "sequence", FLIGHT)


def read(path):
    with Source(path) as source:
        return read_flight(source)


def assert_is_the_flight(flight):
    assert np.array_equal(flight.stamps_ns, FLIGHT.stamps_ns)
    assert np.allclose([flight.gyro, flight.accel], [FLIGHT.gyro, FLIGHT.accel], atol=1e-8)
    assert np.allclose(flight.truth.q_xyzw, FLIGHT.truth.q_xyzw, atol=1e-8)
    assert np.allclose(flight.truth.positions, FLIGHT.truth.positions, atol=1e-8)


@pytest.mark.parametrize("variant", [*ANY_TEXT, *CSV_TEXT])
def test_tables_mean_the_same_however_they_were_saved(dataset, variant, caplog):
    for path in dataset.rglob("data.csv"):
        path.write_bytes({**ANY_TEXT, **CSV_TEXT}[variant](path.read_text()))
    assert_is_the_flight(read(dataset))
    assert not caplog.text


@pytest.mark.parametrize("variant", [*ANY_TEXT, *YAML_TEXT])
def test_sensor_yaml_means_the_same_however_it_was_saved(dataset, variant):
    save = {**ANY_TEXT, **YAML_TEXT}[variant]
    (dataset / "mav0/imu0/sensor.yaml").write_bytes(save(sensor_yaml(OPTICAL)))
    found = read(dataset).base_T_imu
    assert np.allclose(found.apply(np.eye(3)), OPTICAL.apply(np.eye(3)))


def test_the_sequence_its_mav0_and_its_zip_are_alike_in_any_letter_case(dataset, tmp_path):
    (dataset / "mav0/imu0").rename(dataset / "mav0/IMU0")
    packed = shutil.make_archive(tmp_path / "packed", "zip", tmp_path, "sequence")
    for path in (dataset, dataset / "mav0", tmp_path / packed):
        assert_is_the_flight(read(path))


@pytest.mark.parametrize("tail", ["checked, looks fine\n", "1700000009000000000,0.1,0.2", "{row}"])
def test_a_row_that_is_no_data_is_named_by_file_and_line(dataset, tail, caplog):
    path = dataset / "mav0/imu0/data.csv"
    cut_in_its_last_number = "1700000009000000000" + ",0.123456789" * 5 + ",9."
    path.write_text(path.read_text() + tail.format(row=cut_in_its_last_number))
    assert_is_the_flight(read(dataset))
    assert "imu0/data.csv:42" in caplog.text


def spreadsheet_stamps(dataset, digits):
    path = dataset / "mav0/imu0/data.csv"
    header, *rows = path.read_text().splitlines()
    rows = [f"{row[0]}.{row[1:digits]}E+018{row[19:]}" for row in rows]
    path.write_text("\n".join([header, *rows]) + "\n")


@pytest.mark.parametrize(("digits", "step"), [(19, 1), (15, 10_000)])
def test_stamps_from_a_spreadsheet_are_exact_and_lost_digits_are_said(
    dataset, caplog, digits, step
):
    spreadsheet_stamps(dataset, digits)
    assert np.array_equal(read(dataset).stamps_ns, FLIGHT.stamps_ns // step * step)
    assert ("lost their last digits" in caplog.text) == (step > 1)


def test_stamps_that_collide_once_rounded_are_refused(dataset):
    spreadsheet_stamps(dataset, 6)
    with pytest.raises(InputError, match=r"data\.csv:3: .* collides with line 2"):
        read(dataset)


@given(st.integers(10**17, 2**63 - 1), st.sampled_from(".,"))
def test_no_stamp_goes_through_a_float(stamp_ns, mark):
    text = str(stamp_ns)
    table = Table(f"{text[0]}{mark}{text[1:]}E+0{len(text) - 1};1;2\n", "file")
    assert table.integer(table.rows[0], 0) == (stamp_ns, False)


def test_raw_vicon_is_never_taken_for_the_imus_truth(dataset, caplog):
    marker = replace(FLIGHT.truth.carrying(OPTICAL), velocities=None)
    write_truth(dataset / "mav0/vicon0", marker)
    assert_is_the_flight(read(dataset))
    shutil.rmtree(dataset / "mav0/state_groundtruth_estimate0")
    assert read(dataset).truth is None
    assert "vicon0 is not used" in caplog.text
    (dataset / "mav0/vicon0/sensor.yaml").write_text(sensor_yaml(OPTICAL))
    assert np.allclose(read(dataset).truth.positions, FLIGHT.truth.positions, atol=1e-7)


def test_a_zip_that_unpacks_too_far_is_refused_unread(tmp_path):
    with zipfile.ZipFile(tmp_path / "huge.zip", "w") as archive:
        archive.writestr("mav0/imu0/data.csv", "1,2,3")
        archive.infolist()[0].file_size = sources.MAX_UNPACKED_BYTES + 2**30
    with pytest.raises(InputError, match="the limit is 64 GiB"):
        read(tmp_path / "huge.zip")
    with zipfile.ZipFile(tmp_path / "padded.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("mav0/imu0/data.csv", b"0" * 2**25)
    with pytest.raises(InputError, match="200 times its size"):
        read(tmp_path / "padded.zip")


@pytest.mark.parametrize("variant", [*CSV_TEXT])
def test_a_picture_list_means_the_same_however_it_was_saved(dataset, variant):
    (dataset / "mav0/cam0").mkdir()
    text = "#timestamp [ns],filename\n1403715523912143104,a.png\n1403715523962142976,b.png\n"
    (dataset / "mav0/cam0/data.csv").write_bytes(CSV_TEXT[variant](text))
    assert read_picture_list(Source(dataset), "cam0") == {
        1403715523912143104: "cam0/data/a.png",
        1403715523962142976: "cam0/data/b.png",
    }

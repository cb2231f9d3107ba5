"""Bags as recorders leave them."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

pytest.importorskip("rosbags", reason="rosbags is not installed")

from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer

from se23_estimator import InputError
from se23_estimator.datasets.bag_reader import CLOUD, IMU, Bag
from se23_estimator.datasets.bag_writer import Messages, new_bag

MAKE = Messages()
KINDS = {"/imu": IMU, "/features": CLOUD}
STORAGES = {"db3": StoragePlugin.SQLITE3, "mcap": StoragePlugin.MCAP}
_RANDOM = np.random.default_rng(0)
# Enough for inner pages and several chunks; the long ones run over SQLite's pages.
ENTRIES = [
    ("/imu" if i % 10 else "/features", 10**9 + i, b"\0\1" + _RANDOM.bytes(300 if i % 10 else 9000))
    for i in range(3000)
]


def record(path, storage="db3", mode=None, entries=ENTRIES):
    writer = Writer(path, version=9, storage_plugin=STORAGES[storage])
    if mode:
        writer.set_compression(CompressionMode[mode], CompressionFormat.ZSTD)
    with writer:
        made = {t: writer.add_connection(t, k, typestore=MAKE.store) for t, k in KINDS.items()}
        for topic, time_ns, data in entries:
            writer.write(made[topic], time_ns, data)
    return next(each for each in path.iterdir() if each.name != "metadata.yaml")


def read(path):
    """Return the entries and the damage, and check that reading left no trace."""

    def files():
        return {each: each.read_bytes() for each in path.parent.rglob("*") if each.is_file()}

    before = files()
    with Bag(path) as bag:
        entries = [(channel.topic, *rest) for channel, *rest in bag.read(list(KINDS))]
    assert files() == before
    return entries, " ".join(bag.damage)


FORMS = [
    *(("db3", None), ("db3", "FILE"), ("db3", "MESSAGE")),
    *(("mcap", None), ("mcap", "FILE"), ("mcap", "STORAGE"), ("mcap", "MESSAGE")),
]


@pytest.mark.parametrize(("storage", "mode"), FORMS)
def test_a_bag_opens_at_any_path_with_or_without_its_metadata(tmp_path, storage, mode):
    file = record(tmp_path / "bag", storage, mode)
    folder = file.parent.rename(tmp_path / "run #2? 100%41 é")
    assert read(folder) == read(folder / file.name) == (ENTRIES, "")
    metadata = folder / "metadata.yaml"
    for text in (metadata.read_text()[:200], "rosbag2_bagfile_information: {version: 5}", ""):
        metadata.write_text(text)
        assert read(folder) == (ENTRIES, "")
    metadata.unlink()
    assert read(folder) == (ENTRIES, "")


@pytest.mark.parametrize(("storage", "mode"), FORMS)
@pytest.mark.parametrize("share", [0.1, 0.47, 0.9])
@pytest.mark.parametrize("rest", ["gone", "zeros"])
def test_a_cut_file_gives_every_message_up_to_the_cut(tmp_path, storage, mode, share, rest):
    file = record(tmp_path / "bag", storage, mode)
    whole = file.read_bytes()
    size = int(share * len(whole)) // 4096 * 4096 + (777 if rest == "gone" else 0)
    file.write_bytes(whole[:size].ljust(len(whole) if rest == "zeros" else 0, b"\0"))
    entries, damage = read(file.parent)
    assert file.name in damage
    assert entries == ENTRIES[: len(entries)]
    # A compressed file loses the block that the cut is in.
    assert len(entries) > (share - (0.08 if mode else 0.02)) * len(ENTRIES)


@pytest.mark.parametrize("storage", STORAGES)
def test_split_files_are_read_in_their_order_and_a_missing_one_is_said(tmp_path, storage):
    folder = tmp_path / "split"
    folder.mkdir()
    for part in range(12):
        entries = ENTRIES[10 * part : 10 * part + 10]
        file = record(tmp_path / str(part), storage, "FILE" if part < 11 else None, entries)
        file.rename(folder / f"my_bag_{part}{''.join(file.suffixes)}")
    assert read(folder) == (ENTRIES[:120], "")
    (folder / f"my_bag_12.{storage}").touch()
    (folder / f"my_bag_5.{storage}.zstd").unlink()
    entries, damage = read(folder)
    assert entries == ENTRIES[:50] + ENTRIES[60:120]
    assert ("missing" in damage, "is empty" in damage) == (True, True)
    (folder / "other_0.mcap").touch()
    with pytest.raises(InputError, match="several recordings"):
        Bag(folder)


def test_what_a_crash_left_in_the_write_ahead_log_is_read(tmp_path):
    file = record(tmp_path / "live", entries=ENTRIES[:10])
    with closing(sqlite3.connect(file)) as database:
        database.execute("PRAGMA journal_mode=WAL")
        database.execute("INSERT INTO messages VALUES (NULL, 2, ?, ?)", ENTRIES[10][1:])
        database.commit()
        crashed = shutil.copytree(file.parent, tmp_path / "after" / "bag")
    entries, damage = read(crashed)
    assert (entries, "not closed" in damage) == (ENTRIES[:11], True)


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE topics SET offered_qos_profiles = '- {reliability: by hand'",
        "UPDATE message_definitions SET encoding = 'unknown', encoded_message_definition = ''",
        "UPDATE topics SET type = replace(type, '/msg/', '/')",
        "DROP TABLE schema; DROP TABLE metadata; DROP INDEX timestamp_idx",
    ],
)
def test_what_reading_does_not_need_may_be_anything(tmp_path, change):
    file = record(tmp_path / "bag", entries=ENTRIES[:30])
    with closing(sqlite3.connect(file)) as database:
        database.executescript(change)
    assert read(file.parent) == (ENTRIES[:30], "")
    with Bag(file.parent) as bag:
        assert bag.topics(IMU) == ["/imu"]


def test_an_mcap_with_unknown_definitions_and_messages_out_of_order_is_read(tmp_path):
    file = record(tmp_path / "bag", "mcap", entries=ENTRIES[::-1])
    file.write_bytes(file.read_bytes().replace(b"ros2msg", b"unknown"))
    assert read(file.parent) == (ENTRIES, "")


def test_messages_that_the_metadata_lists_and_the_files_lack_are_said(tmp_path):
    file = record(tmp_path / "bag", entries=ENTRIES[:30])
    with closing(sqlite3.connect(file)) as database:
        database.executescript("DELETE FROM messages WHERE id > 20")
    assert "20 of the 30" in read(file.parent)[1]


@pytest.mark.parametrize(("storage", "mode"), FORMS)
def test_random_damage_gives_messages_or_an_error_in_words(tmp_path, storage, mode):
    file, random = record(tmp_path / "bag", storage, mode, ENTRIES[:40]), np.random.default_rng(1)
    whole, counts, refusals = np.frombuffer(file.read_bytes(), np.uint8), [], []
    for _ in range(60):
        damaged = whole.copy()
        damaged[random.integers(0, len(whole), 40)] = random.integers(0, 256, 40)
        file.write_bytes(damaged.tobytes())
        try:
            counts.append(len(read(file.parent)[0]))
        except InputError as error:
            refusals.append(str(error))
    assert all(count <= 40 for count in counts)
    assert all(str(file.parent) in message for message in refusals)


def test_a_bag_is_written_at_any_path_and_nowhere_else(tmp_path):
    path = tmp_path / "a#b?c%41" / "bag #2"
    with new_bag(path) as bag:
        bag.write("/imu", 5, MAKE.imu(5, "imu0", (0, 0, 0), (0, 0, 0)))
    assert [entry[:2] for entry in read(path)[0]] == [("/imu", 5)]
    assert (list(tmp_path.iterdir()), list(path.parent.iterdir())) == ([path.parent], [path])

import pytest

from se23_estimator import InputError
from se23_estimator.files.staging import staged, write_beside


def test_an_interrupted_write_leaves_no_file_and_no_folder(tmp_path):
    def interrupted():
        with staged(tmp_path / "new" / "deep", ["a"]) as scratch:
            (scratch / "a").write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert not list(tmp_path.iterdir())


def test_a_file_that_appears_meanwhile_is_not_overwritten(tmp_path):
    def raced():
        with staged(tmp_path, ["a"]) as scratch:
            (scratch / "a").write_text("ours")
            (tmp_path / "a").write_text("theirs")

    with pytest.raises(InputError, match="already exists"):
        raced()
    assert (tmp_path / "a").read_text() == "theirs"


def test_saving_twice_keeps_both(tmp_path):
    paths = [write_beside(tmp_path / "map.csv", text) for text in ("first", "second")]
    assert [(p.name, p.read_text()) for p in paths] == [
        ("map.csv", "first"),
        ("map_2.csv", "second"),
    ]

import numpy as np
import pytest

from support.cameras import plain_camera, require

# isort: split
from se23_estimator.vision.settings import TagSettings
from se23_estimator.vision.tag_corners import TagDetector

PIXELS_PER_MM = 4.0


def pages_of(path):
    pdfium = pytest.importorskip("pypdfium2", reason="pypdfium2 is not installed")
    scale = PIXELS_PER_MM * 25.4 / 72.0
    return [
        page.render(scale, grayscale=True).to_numpy().squeeze().copy()
        for page in pdfium.PdfDocument(path)
    ]


@pytest.mark.parametrize("detector", ["apriltag3", "opencv"])
@pytest.mark.parametrize(("size", "pages"), [(0.16, 5), (0.05, 1)])
def test_printed_tags_have_their_ids_their_size_and_stand_upright(
    se23, tmp_path, detector, size, pages
):
    require(detector)
    assert (
        se23("print-tags", "--out", tmp_path / "t.pdf", "--ids", "0-3,586", "--tag-size", size)[0]
        == 0
    )
    pictures, ids = pages_of(tmp_path / "t.pdf"), []
    assert (len(pictures), pictures[0].shape) == (pages, pytest.approx((1188, 840), abs=1))
    for picture in pictures:
        found = TagDetector(plain_camera(picture), TagSettings(detector=detector)).detect(picture)
        edges = np.diff(found.corners, axis=1) * found.focal / PIXELS_PER_MM / 1e3
        assert np.allclose(edges, size * np.array([(1, 0), (0, 1), (-1, 0)]), atol=2e-4)
        ids += found.ids.tolist()
    assert sorted(ids) == [0, 1, 2, 3, 586]


def test_the_ruler_is_100_mm_long(se23, tmp_path):
    se23(
        "print-tags",
        "--out",
        tmp_path / "t.pdf",
        "--ids",
        1,
        "--tag-size",
        0.1,
        "--paper",
        "Letter",
    )
    marks = np.flatnonzero(pages_of(tmp_path / "t.pdf")[0][-round(20.7 * PIXELS_PER_MM)] < 200)
    assert np.ptp(marks) / PIXELS_PER_MM == pytest.approx(100.0, abs=0.5)


@pytest.mark.parametrize(
    ("ids", "size", "words"),
    [
        ("0-3", 0.22, "--paper a3"),
        ("9-2", 0.1, "--ids"),
        ("0-99999", 0.1, "--ids"),
        ("587", 0.1, "586"),
    ],
)
def test_what_cannot_be_printed_is_refused(refusal, tmp_path, ids, size, words):
    assert words in refusal(
        "print-tags", "--out", tmp_path / "t.pdf", "--ids", ids, "--tag-size", size
    )
    assert not list(tmp_path.iterdir())

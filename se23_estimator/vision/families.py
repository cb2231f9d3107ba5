"""The families of tags, and what each library calls them."""

from typing import NamedTuple


class Family(NamedTuple):
    """`cells` span the square whose side is the tag's size, its `border` included."""

    name: str
    cells: int
    apriltag3: str = ""
    opencv: str = ""
    border: int = 1
    dark_inside: bool = True


_FAMILIES = [
    Family("apriltag_16h5", 6, "tag16h5", "DICT_APRILTAG_16H5"),
    Family("apriltag_25h9", 7, "tag25h9", "DICT_APRILTAG_25H9"),
    Family("apriltag_36h10", 8, "", "DICT_APRILTAG_36H10"),
    Family("apriltag_36h11", 8, "tag36h11", "DICT_APRILTAG_36H11"),
    Family("apriltag_standard41h12", 5, "tagStandard41h12", dark_inside=False),
    Family("apriltag_standard52h13", 6, "tagStandard52h13", dark_inside=False),
    Family("apriltag_circle21h7", 5, "tagCircle21h7", dark_inside=False),
    Family("apriltag_circle49h12", 5, "tagCircle49h12", dark_inside=False),
    Family("apriltag_custom48h12", 6, "tagCustom48h12", dark_inside=False),
    Family("aprilgrid", 10, opencv="DICT_APRILTAG_36H11", border=2),
    *(Family(f"aruco_{n}x{n}", n + 2, opencv=f"DICT_{n}X{n}_1000") for n in (4, 5, 6, 7)),
    Family("aruco_original", 7, opencv="DICT_ARUCO_ORIGINAL"),
]
_BY_NAME = {
    **{each.name: each for each in _FAMILIES},
    **{each.apriltag3.lower(): each for each in _FAMILIES if each.apriltag3},
}

NAMES = tuple(_BY_NAME)


def family_of(name: str) -> Family:
    return _BY_NAME[name]

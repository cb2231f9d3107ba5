"""What a check concludes."""

from enum import Enum

from ..types import Diagnosis


class Passed(Enum):
    """The evidence rules the check's mistakes out, or cannot tell yet."""

    YES = 1
    UNDECIDED = 2


Finding = Diagnosis | Passed

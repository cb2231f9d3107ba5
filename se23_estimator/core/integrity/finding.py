"""What a check concludes, and when it is run again."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

from ..types import NEVER, Diagnosis

_SHORTEST_PAUSE_NS, UNDECIDED_PAUSE_NS, _PASSED_PAUSE_NS = 900_000_000, 3 * 10**9, 15 * 10**9


class Passed(Enum):
    """The evidence rules the check's mistakes out, or cannot tell yet."""

    YES = 1
    UNDECIDED = 2


Finding = Diagnosis | Passed


@dataclass(slots=True, eq=False)
class Check:
    """A costly check runs soon at first, and then less and less often. Its finding stands."""

    finding: Finding = Passed.UNDECIDED
    first_ns: int = NEVER
    due_ns: int = NEVER

    def run(self, check: Callable[[], Finding], now_ns: int) -> Finding:
        if now_ns >= self.due_ns:
            found, self.first_ns = check(), now_ns if self.first_ns == NEVER else self.first_ns
            self.finding = self.finding if found is Passed.UNDECIDED else found
            pause_ns = min((now_ns - self.first_ns) // 6, UNDECIDED_PAUSE_NS)
            if found is Passed.YES:
                pause_ns = min((now_ns - self.first_ns) // 2, _PASSED_PAUSE_NS)
            self.due_ns = now_ns + max(pause_ns, _SHORTEST_PAUSE_NS)
        return self.finding

"""What the paper lacks. Here is what each safeguard remembers, with its first values."""

import math
from typing import Any, NamedTuple

PROBE, REPAIR, GIVE_UP = 1, 2, 3  # the remedy after each count of failures


class Stall(NamedTuple):
    """From which `stall.py` recognises a failed search."""

    unanswered: Any = False  # the last search failed
    failures: Any = 0  # searches that have failed since Φ last fell
    idle: Any = 0  # steps since Φ or the KKT error last fell
    best_error: Any = math.inf
    work: Any = 0.0  # the largest change in the slope along one step
    kinked: Any = False  # a step has crossed a kink, and none since has gained much
    probed: Any = False  # a search has failed, so rounding may be in the way
    fruitless: Any = 0  # remedies since the best point last got better

    @property
    def exhausted(self) -> Any:
        return self.unanswered & (self.failures >= GIVE_UP)


class Restoration(NamedTuple):
    """From which `restoration.py` chooses a phase."""

    shortfall: Any = math.inf  # of the last step that had one, unless the rows have been met since
    stationary_theta: Any = 0.0  # the violation at the last stationary point of it
    returned: Any = False  # to that point, from one side


class Runaway(NamedTuple):
    """How `remedies.py` has reined in iterates that left the constraints behind."""

    ceiling: Any = math.inf  # that θ may not rise past
    retreats: Any = 0


class Approach(NamedTuple):
    """From which `tangency.py` recognises the way into a Fritz John point."""

    norm: Any = math.inf  # of the last multipliers
    doublings: Any = 0  # of that, in a row
    looks: Any = 0

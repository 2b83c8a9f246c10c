"""What the paper lacks. Here is what each safeguard remembers, with its first values."""

import math
from typing import Any, NamedTuple

REPAIR, GIVE_UP = 1, 2  # the remedy after each count of failures


class Stall(NamedTuple):
    """From which `stall.py` recognises a failed search."""

    unanswered: Any = False  # the last search failed
    failures: Any = 0  # searches that have failed since Φ last fell
    idle: Any = 0  # steps since Φ or the KKT error last fell
    best_error: Any = math.inf
    kinked: Any = False  # the last step of Newton's met one
    fruitless: Any = 0  # remedies since the best point last got better

    @property
    def exhausted(self) -> Any:
        return self.unanswered & (self.failures >= GIVE_UP)


class Restoration(NamedTuple):
    """From which `restoration.py` chooses a phase."""

    stationary_theta: Any = 0.0  # the violation at the last stationary point of it
    returned: Any = False  # to that point, from one side


class Runaway(NamedTuple):
    """How `remedies.py` has reined in iterates that left the constraints behind."""

    ceiling: Any = math.inf  # that θ may not rise past
    retreats: Any = 0

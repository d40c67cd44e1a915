"""The penalty of an augmented Lagrangian, over one step."""

from typing import NamedTuple


class Penalty(NamedTuple):
    now: float
    after: float  # What the next step will use.
    ascent: float  # The multipliers' step length.

    @classmethod
    def of_step(cls, now: float, grown: float, outer: bool) -> "Penalty":
        """Only the last of the inner steps moves the multipliers and the penalty."""
        return cls(float(now), float(grown if outer else now), float(now * outer))

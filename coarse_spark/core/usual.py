"""Business as usual: the offer that customers get unless the menu gives them another."""

from dataclasses import dataclass

from coarse_spark.core import reading
from coarse_spark.core.reading import Json

USUAL_PAID = "paid_baseline"  # the column of the expected value of `UsualOffer.paid_on` under business as usual


@dataclass(frozen=True)
class UsualOffer:
    """What the baseline arm got, where that was an offer. Every effect, cost and profit is then the gain on it.

    It takes the place of "no offer" among the options, with no effect and no cost. Its real cost is taken off each
    other offer's.

    Attributes:
        name: Its type's name. That type is among those that may be offered only if other levels of it were tested.
        level: Its level.
        paid_on: The column that its cost is paid on, if any.
        paid_ceiling: The most that this column can be.
    """

    name: str
    level: float
    paid_on: str | None = None
    paid_ceiling: float | None = None

    def __str__(self) -> str:
        return f"{self.name} at {self.level:.7g}"

    def to_json(self) -> Json:
        """Return the stored form."""
        return {"name": self.name, "level": self.level, "paid_on": self.paid_on, "paid_ceiling": self.paid_ceiling}

    @classmethod
    def from_json(cls, stored: Json) -> "UsualOffer":
        """Read what `to_json` gave."""
        return cls(
            name=reading.text(stored["name"]),
            level=reading.number(stored["level"]),
            paid_on=reading.optional(reading.text, stored["paid_on"]),
            paid_ceiling=reading.optional(reading.number, stored["paid_ceiling"]),
        )


def group_name(has_usual: bool) -> str:
    """What a message calls the customers in the baseline arm."""
    return "the business-as-usual group" if has_usual else "the control group"

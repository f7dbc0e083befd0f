"""What one fold learns from its shard."""

from dataclasses import dataclass, replace

from coarse_spark.core import Array
from coarse_spark.estimate.candidates.glm import Glm
from coarse_spark.estimate.candidates.glm_estimator import GlmRefit
from coarse_spark.estimate.candidates.interface import Refit
from coarse_spark.estimate.model import Fold
from coarse_spark.estimate.outcome import OutcomeModel
from coarse_spark.estimate.propensity import PropensityModel


@dataclass(frozen=True)
class ShardModel:
    """What one fold learnt. The policy keeps only `fold`; the rest predicts the outcomes of the held-out rows."""

    fold: Fold
    family: str
    weights: dict[str, float]  # of the candidates that were fitted, by name
    propensity: PropensityModel
    outcome: OutcomeModel
    average_effects: Array  # (A,)
    refits: dict[str, Refit]  # of the fold's members that can learn from more rows, by name
    paid_refits: list[GlmRefit]  # for each of `Design.paid_on`

    @property
    def all_refits(self) -> list[Refit]:
        """Everything that can learn from more rows: the paid columns' GLMs, and then the members."""
        return [*self.paid_refits, *self.refits.values()]

    @property
    def refitted_weight(self) -> float:
        """The total weight of the candidates that can learn from more rows."""
        return sum(self.weights[name] for name in self.refits)

    def for_executors(self) -> "ShardModel":
        """Copy the model without what only refitting on the driver needs, which is large."""
        refits = {name: refit.for_executors() for name, refit in self.refits.items()}
        return replace(self, refits=refits, paid_refits=[refit.for_executors() for refit in self.paid_refits])

    def refitted(self, sums: list[Array]) -> "ShardModel":
        """Return the finished model, given the (pieces, size) sums of more rows for each of `all_refits`."""
        paid_count = len(self.paid_refits)
        paid = [refit.refitted(more) for refit, more in zip(self.paid_refits, sums[:paid_count], strict=True)]
        sums_by_name = dict(zip(self.refits, sums[paid_count:], strict=True))
        outcome = self.outcome
        members = []
        for member in self.fold.members:
            model = member.model
            if member.name in self.refits:
                model = self.refits[member.name].refitted(sums_by_name[member.name])
            if member.model is self.outcome.glm and isinstance(model, Glm):  # one GLM may serve as both
                outcome = replace(outcome, glm=model)
            members.append(replace(member, model=model))
        fold = replace(self.fold, members=members, paid=paid)
        return replace(self, fold=fold, outcome=outcome, refits={}, paid_refits=[])

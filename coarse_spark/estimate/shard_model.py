"""What one fold learns from its shard."""

from dataclasses import dataclass, field, replace

from coarse_spark.core import Array
from coarse_spark.estimate.candidates.glm_fitting import GlmFit
from coarse_spark.estimate.model import Fold
from coarse_spark.estimate.propensity import PropensityModel
from coarse_spark.estimate.regression.groups import GroupMeans
from coarse_spark.estimate.regression.predictors import Predictor
from coarse_spark.estimate.rows import Rows


@dataclass
class ShardModel:
    """What one fold learnt. The policy keeps only `fold`; the rest predicts the outcomes of the held-out rows."""

    fold: Fold
    family: str
    weights: Array  # of the `CANDIDATES`
    propensity: PropensityModel
    outcome: Predictor  # the control group's mean, plus how the mean of all arms varies unless `outcome_glm` gives that
    outcome_groups: list[GroupMeans]
    outcome_glm: GlmFit | None
    average_effects: Array  # (A,)
    outcome_range: tuple[float, float]
    paid_fits: list[tuple[GlmFit, tuple[float, float]]] = field(default_factory=list)  # with each column's range

    def for_scoring(self) -> "ShardModel":
        """Copy the model without the sums and priors, which are large and which executors do not need."""
        outcome_glm = GlmFit(self.outcome_glm.glm) if self.outcome_glm else None
        paid_fits = [(GlmFit(fit.glm), paid_range) for fit, paid_range in self.paid_fits]
        return replace(self, outcome_glm=outcome_glm, paid_fits=paid_fits)

    def glm_rows(self, rows: Rows) -> list[tuple[GlmFit, Array]]:
        """List the fits that can learn from more rows, each with its (N,) target among these. The outcome's is last."""
        fits = [(fit, rows.paid[:, place].clip(*ends)) for place, (fit, ends) in enumerate(self.paid_fits)]
        if self.outcome_glm and self.fold.glm:
            fits.append((self.outcome_glm, rows.outcome.clip(*self.outcome_range)))
        return fits

    def add_sums(self, sums: list[Array]) -> None:
        """Refit the GLMs in place, with the flattened `Glm.sums` of more rows for each fit in `glm_rows`."""
        self.fold.paid = [fit.with_sums(more) for (fit, _), more in zip(self.paid_fits, sums, strict=False)]
        if self.outcome_glm and self.fold.glm:
            refitted = self.outcome_glm.with_sums(sums[-1])
            self.fold.glm = refitted
            self.outcome_glm.glm = refitted

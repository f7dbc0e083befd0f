"""Fitting a `Glm` on a shard, in a way that the sums of more rows can be added to."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from coarse_spark.core import Array, Design
from coarse_spark.estimate.candidates.families import FACTORS, Family, link_of, score_and_information
from coarse_spark.estimate.candidates.glm import OWN_TERMS, WIDEST, Curvature, Factor, Glm
from coarse_spark.estimate.regression.predictors import Predictor
from coarse_spark.estimate.regression.ridge import FLAT, Prior
from coarse_spark.estimate.regression.terms import Term, choose_terms, expand

if TYPE_CHECKING:
    from coarse_spark.estimate.regression.learners import Fit, Learner

PARTS = 3  # of the cross-validation within a shard
_MOST_COEFFICIENTS, _MOST_TERMS, _FEWEST_TERMS = 700, 140, 10  # bound the time to fit, and a fold's sums
_RANKING_ROWS = 40_000
_NEWTON_STEPS = 3  # for the baseline's linear part, from the arms' means
_CURVED_EVIDENCE = 1.5  # a z-score, under which a square counts for nothing
_BOOSTED_INFORMATION = 4_000.0  # on a type's average response; with less, trees find nothing and only take time
_SHAPES = ("normal_square", "normal_cube")  # the terms to give up first


@dataclass
class GlmFit:
    """`sums` is as `Glm.sums` gives it. By factor, `dispersions` turn it into units of its noise."""

    glm: Glm
    priors: list[Prior] = field(default_factory=list)
    sums: Array = field(default_factory=lambda: np.empty(0))
    dispersions: list[float] = field(default_factory=list)

    def with_sums(self, more: Array | float) -> Glm:
        """Refitted with the flattened sums of more rows."""
        total = (self.sums.ravel() + more).reshape(self.sums.shape)
        parts = zip(self.glm.factors, self.priors, total, self.dispersions, strict=True)
        factors = [
            replace(factor, coefficients=prior.fit(sums / noise).tolist()) for factor, prior, sums, noise in parts
        ]
        return replace(self.glm, factors=factors)


def fit_glm(
    design: Design,
    learner: "Learner",
    family: Family,
    arm: Array,
    outcome: Array,
    weights: Array,
    shapes: Mapping[int, Array],
    plain: "Fit | None" = None,
) -> tuple[GlmFit, Array]:
    """The fit, and its (A, N) expected outcomes with each row left out.

    `shapes` has the average effects at all arms, for each type with a free curve. `plain` is a continuous outcome's
    baseline, where there is one already.
    """
    directions, features = _directions(design, shapes), learner.features
    terms = _terms(learner, outcome, int(np.clip(_MOST_COEFFICIENTS // len(directions), _FEWEST_TERMS, _MOST_TERMS)))
    expanded, part = expand(terms, features), learner.parts(np.arange(len(arm)), PARTS)
    fit, all_sums, left_out = GlmFit(Glm(family, terms, [])), [], np.array(family.unit)
    for place, (target, has_one) in enumerate(family.targets(outcome)):
        distribution, used = FACTORS[family.name][place], weights * has_one
        rows = _Target(distribution, arm, target, used, len(design.arms), learner.clusters)
        slopes, by_arm = _linear_baseline(rows, terms, expanded, with_terms=distribution != "normal")
        linear = expanded @ slopes.astype(np.float32)
        if distribution == "normal":
            boosted, values = plain or learner.fit(np.arange(len(arm)), outcome - family.unit * by_arm[arm], weights)
            boosted, values = Predictor().plus(boosted, 1 / family.unit), values / family.unit
        else:
            boosted, values = learner.boost_baseline(distribution, target, used, linear + by_arm[arm])
        baseline = linear + values
        start = np.outer(by_arm, np.arange(OWN_TERMS + len(terms)) == 0).tolist()
        factor = Factor(distribution, slopes.tolist(), boosted, float(baseline.mean()), float(baseline.std()), start)
        factor.scale = factor.scale if factor.scale > 1e-9 else 1.0
        # A basket is noisy and often unmoved by an offer, so even its average change is shrunk.
        prior = _prior(design, directions, terms, shrinks_averages=place > 0)
        noise = rows.dispersion(baseline + by_arm[arm])
        factor.coefficients = prior.fit(rows.sums(factor, baseline, expanded, part).sum(axis=0) / noise).tolist()
        means = np.zeros((len(design.arms), len(arm)))  # the offsets, until they are used
        if place == 0 and distribution != "normal":
            patterns = [pattern for name, pattern in directions if name == "dose"]
            _add_curvatures(factor, learner, rows, patterns, baseline, expanded, noise, means)
        by_part = rows.sums(factor, baseline, expanded, part, means[arm, np.arange(len(arm))])
        for k, sums in enumerate(by_part):
            without = replace(factor, coefficients=prior.fit((by_part.sum(axis=0) - sums) / noise).tolist())
            for chunk in _chunks(part == k):
                means[:, chunk] = without.means(
                    baseline[chunk] + means[:, chunk], factor.columns(baseline[chunk], expanded[chunk])
                )
        left_out = left_out * means
        fit.glm.factors.append(factor)
        fit.priors.append(prior)
        fit.dispersions.append(noise)
        all_sums.append(by_part.sum(axis=0))
    fit.sums = np.array(all_sums)
    fit.glm = fit.with_sums(0.0)
    return fit, family.origin + left_out


@dataclass(frozen=True)
class _Target:
    """One factor's rows. Those without a target weigh nothing."""

    distribution: str
    arm: Array
    values: Array
    weights: Array
    arms: int
    clusters: Array | None

    def dispersion(self, linear: Array) -> float:
        """The variance of the score over the information, which allows for weights, clusters and a wrong variance."""
        score, information = score_and_information(self.distribution, self.values, linear)
        squares = np.sum((self.weights * score) ** 2)
        if self.clusters is not None:
            squares = max(squares, np.sum(np.bincount(self.clusters, self.weights * score) ** 2))
        return float(max(squares / (self.weights @ information + 1e-300), 1e-6))

    def sums(self, factor: Factor, baseline: Array, expanded: Array, part: Array, curved: Array | float = 0.0) -> Array:
        """`Factor.sums` for each part. `curved` is what the curvatures add to each row."""
        size, offset = OWN_TERMS + expanded.shape[1], baseline + curved
        sums = np.zeros((part.max() + 1, self.arms, size, size + 1))
        for k, total in enumerate(sums):
            for rows in _chunks((part == k) & (self.weights > 0)):
                columns = factor.columns(baseline[rows], expanded[rows])
                total += factor.sums(offset[rows], columns, self.arm[rows], self.values[rows], self.weights[rows])
        return sums


def _add_curvatures(
    factor: Factor,
    learner: "Learner",
    rows: _Target,
    patterns: list[Array],
    baseline: Array,
    expanded: Array,
    noise: float,
    added: Array,
) -> None:
    """One for each of the (A,) patterns where the rows show any. What they add, left out, goes into (A, N) `added`."""
    coefficients, everyone = np.array(factor.coefficients), np.arange(len(baseline))
    indices = np.linalg.pinv(np.array([np.ones(rows.arms), *patterns]).T)[1:] @ coefficients
    weights = np.concatenate([indices, coefficients]).T
    values = np.concatenate([factor.columns(baseline[c], expanded[c]) @ weights for c in _chunks(everyone >= 0)]).T
    linear = baseline + values[len(patterns) + rows.arm, everyone]
    for pattern, index, own in zip(patterns, indices, values, strict=False):
        if own.std() < 1e-6:
            continue
        standard = np.clip((own - own.mean()) / own.std(), -WIDEST, WIDEST)
        index = (index - own.mean() * (np.arange(len(index)) == 0)) / own.std()
        curvature, multiplier = Curvature(pattern.tolist(), index.tolist(), 0.0, Predictor()), pattern[rows.arm]
        score, information = (
            rows.weights * part for part in score_and_information(rows.distribution, rows.values, linear)
        )
        columns = multiplier * np.array([standard**2 - 1, standard, np.ones(len(standard))])
        inverse = np.linalg.pinv((columns * information) @ columns.T)
        slopes = inverse @ (columns @ score)
        slopes *= max(0, 1 - _CURVED_EVIDENCE**2 * noise * inverse[0, 0] / (slopes[0] ** 2 + 1e-300))
        curvature.square, change = float(slopes[0]), slopes[0] * (standard**2 - 1)
        linear = linear + slopes @ columns
        if information @ multiplier**2 / noise >= _BOOSTED_INFORMATION:
            score, information = score_and_information(rows.distribution, rows.values, linear)
            curvature.boosted, boosted = learner.boost_multiplier(
                score / information, multiplier, rows.weights * information
            )
            linear, change = linear + multiplier * boosted, change + boosted
        if curvature.square or curvature.boosted.parts:
            factor.curvatures.append(curvature)
            added += np.outer(pattern, change)


def _chunks(chosen: Array) -> list[Array]:
    return np.array_split(np.flatnonzero(chosen), 1 + np.count_nonzero(chosen) // 16_000)


def _terms(learner: "Learner", outcome: Array, most: int) -> list[Term]:
    """Where there are too many, those that say most of the outcome. They are not chosen by the effects, whose
    cross-validation would then flatter them."""
    terms = choose_terms(learner.features, learner.categorical, ("normal", *_SHAPES))
    if len(terms) <= most:
        return terms
    sample = (outcome - outcome[:_RANKING_ROWS].mean())[:_RANKING_ROWS].astype(np.float32)
    features, blocks = np.asfortranarray(learner.features[:_RANKING_ROWS]), range(0, len(terms), _MOST_TERMS)
    strength = np.abs(np.concatenate([sample @ expand(terms[at : at + _MOST_TERMS], features) for at in blocks]))
    strength /= [3 if term.kind in _SHAPES else 1 for term in terms]
    return [terms[place] for place in np.sort(np.argsort(-strength, kind="stable")[:most])]


def _linear_baseline(rows: _Target, terms: list[Term], expanded: Array, with_terms: bool) -> tuple[Array, Array]:
    """Slopes on the terms, and (A,) constants."""
    totals, sizes = (np.bincount(rows.arm, rows.weights * part, rows.arms) for part in (rows.values, 1))
    one_row = rows.weights[rows.weights > 0].mean()  # at the overall mean, so that an arm with no event has a logarithm
    by_arm = link_of(rows.distribution, (totals + one_row * totals.sum() / sizes.sum()) / (sizes + one_row))
    if not (terms and with_terms):
        return np.zeros(len(terms)), by_arm
    flat = [(numbers, 0, FLAT, 0) for numbers in np.eye(rows.arms)]
    prior = _stacked(flat + [(np.ones(rows.arms), t, k, 1 + term.feature) for t, k, term in _numbered(terms)])
    coefficients, zeros = np.outer(by_arm, np.arange(OWN_TERMS + len(terms)) == 0), np.zeros(len(rows.arm))
    noise = rows.dispersion(by_arm[rows.arm])
    for _ in range(_NEWTON_STEPS):
        factor = Factor(rows.distribution, [], Predictor(), 0.0, 1.0, coefficients.tolist())
        step = prior.fit(rows.sums(factor, zeros, expanded, zeros.astype(int))[0] / noise) - coefficients
        # Where a rare category differs greatly, a full step would overshoot without bound.
        coefficients = coefficients + step / max(1, np.abs(expanded @ step[0, OWN_TERMS:].astype(np.float32)).max() / 5)
    return coefficients[0, OWN_TERMS:], coefficients[:, 0]


def _directions(design: Design, shapes: Mapping[int, Array]) -> list[tuple[str, Array]]:
    """The (A,) patterns over the arms along which customers may differ, each after the name of its kind."""
    own = []
    for d in range(len(design.curves)):
        is_of_type = design.offer_types == d
        patterns = {"dose": design.responses} | ({"any": np.ones(len(is_of_type))} if is_of_type.sum() > 1 else {})
        for name, pattern in (patterns | ({"shape": shapes[d]} if d in shapes else {})).items():
            size = np.sqrt(np.average(pattern**2, weights=design.shares * is_of_type))
            own.append((name, pattern * is_of_type / (size or 1)))
    shared = [(f"shared {name}", np.sum([p for kind, p in own if kind == name], axis=0)) for name in ("dose", "any")]
    shared = [(name, p) for name, p in shared if sum(name == f"shared {kind}" for kind, _ in own) > 1]
    # Centred, as the baseline is fitted on all arms together.
    return [("main", np.ones(len(design.arms))), *((name, p - design.shares @ p) for name, p in shared + own)]


def _numbered(terms: list[Term]) -> list[tuple[int, int, Term]]:
    """Each term after its column and the number of its kind, as the penalties group them."""
    kinds = {"normal_square": 1, "normal_cube": 2, "category": 3, "missing": 3}
    return [(column, kinds.get(term.kind, 0), term) for column, term in enumerate(terms, OWN_TERMS)]


def _prior(design: Design, directions: list[tuple[str, Array]], terms: list[Term], shrinks_averages: bool) -> Prior:
    groups: dict[object, int] = {}
    features: dict[object, int] = {}
    coefficients, common = [], "shared dose" if "shared dose" in dict(directions) else "dose"
    for name, pattern in directions:
        named = [(column, f"own {column}", None) for column in range(OWN_TERMS)]
        for column, kind, feature in [*named, *((t, k, term.feature) for t, k, term in _numbered(terms))]:
            if kind in (1, 2) and name not in ("main", common):
                continue  # curves in a feature, where they would be too noisy to pay for their time
            if shrinks_averages and column and name not in ("main", common):
                continue
            is_flat = column == 0 and (name == "main" or (name in ("dose", "shape") and not shrinks_averages))
            group = FLAT if is_flat else groups.setdefault((name, kind), len(groups))
            relevance = features.setdefault((name == "main", feature), len(features))
            coefficients.append((pattern, column, group, relevance))
    arms = [numbers - design.shares @ numbers for numbers in np.eye(len(design.arms))[1:]]
    return _stacked(coefficients + [(numbers, 0, len(groups), len(features)) for numbers in arms])


def _stacked(coefficients: list[tuple[Array, int, int, int]]) -> Prior:
    by_arm, *rest = map(np.array, zip(*coefficients, strict=True))
    return Prior(by_arm.T, *rest)

"""Ridge regression from sums of outer products, with its penalties set by empirical Bayes."""

from dataclasses import dataclass

import numpy as np

from coarse_spark.core import Array

FLAT = -1  # the group of coefficients that are hardly penalised
_FLAT_VARIANCE = 1e3  # their prior variance
_LEAST_PRECISION = 1e-9  # keeps a coefficient that no row bears on from dividing by 0
_TINY = 1e-12  # keeps other divisors above 0
_ROUNDS = 8  # of MacKay's updates; later ones only push small variances nearer to 0
_NEGLIGIBLE = 1e-3  # of a coefficient's sampling variance; with a smaller prior variance it is left at 0
_PARSIMONY = 1.0  # coefficients' worth of evidence that a group must show, or each of many would fit a little noise
_TAILS = 2.0  # degrees of freedom of the features' relevance; few, as few features usually matter


@dataclass(frozen=True)
class Prior:
    """A normal prior on P coefficients. Each multiplies one of T terms, times a number for each of A arms.

    A coefficient's variance is that of its `group`, times the relevance of its `feature`. Both are learnt in `fit`.
    All the arrays are (P,), but for `by_arm`, which is (A, P).
    """

    by_arm: Array
    term: Array
    group: Array
    feature: Array

    def fit(self, sums: Array) -> Array:
        """Fit the penalties and the coefficients.

        Args:
            sums: (A, T, T + 1) each arm's information matrix, with its working score as a last column, in units of
                their noise.

        Returns:
            (A, T) each arm's coefficient on each term.
        """
        information = np.zeros((len(self.term), len(self.term)))
        for numbers, of_arm in zip(self.by_arm, sums, strict=True):
            information += np.outer(numbers, numbers) * of_arm[self.term][:, self.term]
        score = (self.by_arm * sums[:, self.term, -1]).sum(axis=0)
        coefficients = self._posterior_mean(information, score)
        is_on_term = self.term[:, None] == np.arange(sums.shape[1])  # (P, T)
        return (self.by_arm * coefficients) @ is_on_term

    def _posterior_mean(self, information: Array, score: Array) -> Array:
        """Find the (P,) coefficients from their (P, P) information and (P,) score, by MacKay's updates."""
        is_flat = self.group == FLAT
        precision = np.diag(information) + _LEAST_PRECISION
        group = np.where(is_flat, self.group.max() + 1, self.group)
        group_variances = np.bincount(group) / np.maximum(np.bincount(group, precision), _LEAST_PRECISION)
        relevance = np.ones(self.feature.max() + 1)
        for _ in range(_ROUNDS):
            # The posterior under the present variances, in units of each coefficient's prior standard deviation.
            prior_variance = np.where(is_flat, _FLAT_VARIANCE, group_variances[group] * relevance[self.feature])
            used = np.flatnonzero(is_flat | (prior_variance * precision > _NEGLIGIBLE))
            prior_sd = np.sqrt(prior_variance[used])
            root = _inverse_root(prior_sd[:, None] * information[used][:, used] * prior_sd + np.eye(len(used)))
            standard_mean = np.zeros(len(score))
            standard_mean[used] = (root @ (prior_sd * score[used])) @ root
            determined = np.zeros(len(score))  # the share of its prior variance that the data remove
            determined[used] = 1 - np.einsum("ij,ij->j", root, root)

            # A group's variance is scaled by its sum of squares over its effective number of coefficients.
            squares = standard_mean**2 * ~is_flat
            determined = determined * ~is_flat
            effective = np.bincount(group, determined)
            growth = np.bincount(group, squares) / (effective + _PARSIMONY * np.minimum(effective, 1) + _TINY)
            group_variances = group_variances * growth

            # A feature's relevance is the same ratio under the groups' new variances, shrunk towards 1.
            squares = squares * relevance[self.feature] / np.maximum(growth[group], _TINY)
            relevance = (np.bincount(self.feature, squares) + _TAILS) / (np.bincount(self.feature, determined) + _TAILS)
        return standard_mean * np.sqrt(prior_variance)


def _inverse_root(precision: Array) -> Array:
    """Find R, where R'R is the inverse of a (P, P) precision. It takes a quarter of the work of an inverse."""
    from scipy.linalg import lapack  # a stored policy imports this module, and must not need SciPy

    lower, failed = lapack.dpotrf(precision.T, lower=True)
    if not failed:
        return lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
    # The identity in it keeps each eigenvalue at 1 or more, but sums in single precision may not.
    values, vectors = np.linalg.eigh(precision)
    return (vectors / np.sqrt(np.maximum(values, 1))).T

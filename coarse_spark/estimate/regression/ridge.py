"""Ridge regression from sums of outer products, with its penalties set by empirical Bayes."""

from dataclasses import dataclass

import numpy as np

from coarse_spark.core import Array

FLAT = -1  # the group of coefficients that are hardly penalised
_FLAT_VARIANCE = 1e3
_ROUNDS = 8  # of MacKay's updates; later ones only push small variances nearer to 0
_NEGLIGIBLE = 1e-3  # of a coefficient's sampling variance; with a smaller prior variance it is left at 0
_PARSIMONY = 1.0  # coefficients' worth of evidence that a group must show, or each of many would fit a little noise
_TAILS = 2.0  # degrees of freedom of the features' relevance; few, as few features usually matter


@dataclass(frozen=True)
class Prior:
    """Each of P coefficients multiplies one of T terms, times a number for each of A arms.

    Its variance is that of its `group`, times the relevance of its `feature`. All but `by_arm`, (A, P), are (P,).
    """

    by_arm: Array
    term: Array
    group: Array
    feature: Array

    def fit(self, sums: Array) -> Array:
        """(A, T) coefficients, from each arm's (T, T + 1) information and working score, in units of their noise."""
        information = np.zeros((len(self.term), len(self.term)))
        for numbers, of_arm in zip(self.by_arm, sums, strict=True):
            information += np.outer(numbers, numbers) * of_arm[self.term][:, self.term]
        score = (self.by_arm * sums[:, self.term, -1]).sum(axis=0)
        coefficients = self._posterior_mean(information, score)
        return (self.by_arm * coefficients) @ (self.term[:, None] == np.arange(sums.shape[1]))

    def _posterior_mean(self, information: Array, score: Array) -> Array:
        is_flat, precision = self.group == FLAT, np.diag(information) + 1e-9
        group = np.where(is_flat, self.group.max() + 1, self.group)
        variances = np.bincount(group) / np.maximum(np.bincount(group, precision), 1e-9)
        relevance = np.ones(self.feature.max() + 1)
        for _ in range(_ROUNDS):
            prior = np.where(is_flat, _FLAT_VARIANCE, variances[group] * relevance[self.feature])
            used = np.flatnonzero(is_flat | (prior * precision > _NEGLIGIBLE))
            spread = np.sqrt(prior[used])
            root = _inverse_root(spread[:, None] * information[used][:, used] * spread + np.eye(len(used)))
            standard, determined = np.zeros(len(score)), np.zeros(len(score))
            standard[used] = (root @ (spread * score[used])) @ root
            determined[used] = 1 - np.einsum("ij,ij->j", root, root)
            squares, determined = standard**2 * ~is_flat, determined * ~is_flat
            total = np.bincount(group, determined)
            growth = np.bincount(group, squares) / (total + _PARSIMONY * np.minimum(total, 1) + 1e-12)
            squares = squares * relevance[self.feature] / np.maximum(growth[group], 1e-12)
            variances = variances * growth
            relevance = (np.bincount(self.feature, squares) + _TAILS) / (np.bincount(self.feature, determined) + _TAILS)
        return standard * np.sqrt(prior)


def _inverse_root(precision: Array) -> Array:
    """R, where R'R is the covariance. It takes a quarter of the work of an inverse."""
    from scipy.linalg import lapack  # a stored policy imports this module, and must not need SciPy

    lower, failed = lapack.dpotrf(precision.T, lower=True)
    if not failed:
        return lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
    # The identity in it keeps each eigenvalue at 1 or more, but sums in single precision may not.
    values, vectors = np.linalg.eigh(precision)
    return (vectors / np.sqrt(np.maximum(values, 1))).T

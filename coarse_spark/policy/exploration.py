"""Giving a share of customers a random arm, so that a campaign is also the next experiment."""

from dataclasses import dataclass

import numpy as np

from coarse_spark.core import NO_OFFER, Array, Batch, OfferSpace, hashing
from coarse_spark.core.rule import options_of

OFF_MENU = -1  # the segment of a customer whose random arm is not on the menu
_SAME_LEVEL = 5e-7  # relative; an experiment reads levels to seven digits, so those that agree that far are one arm


@dataclass(frozen=True)
class Exploration:
    """Gives a `share` of customers a random arm. Each arm that a customer may have is as likely as the others."""

    share: float
    arms: list[dict[str, float]]  # each as its level by type; no offer is one more
    salt: int  # so that the next policy explores on other customers

    def options(self, space: OfferSpace, menu: Array) -> Array:
        """List all that a customer may be given.

        Args:
            space: The offer types.
            menu: (L, D) the menu.

        Returns:
            (L + 1 + 1 + arms, D): the menu's options, then no offer and the arms.
        """
        arms = np.array([space.offer_of(arm) for arm in self.arms])
        return np.concatenate([options_of(menu), options_of(arms)])

    def draw(self, space: OfferSpace, menu: Array, taken: Array, batch: Batch) -> tuple[Array, Array, Array, Array]:
        """Draw who explores, and which arm they get.

        Args:
            space: The offer types.
            menu: (L, D) the menu.
            taken: (N,) the segments that the rule gave.
            batch: The customers, with their `tie_breaker`.

        Returns:
            Four (N,) arrays: each customer's index among `options`, their segment, whether the option was drawn at
            random, and their chance of getting it.
        """
        options = self.options(space, menu)
        on_menu = len(menu) + 1  # the options that come before the random ones
        is_open: Array = space.closing_terms(options[on_menu:]) @ batch.matrix[space.layout.scored] == 0
        is_open[NO_OFFER] = True
        open_count = is_open.sum(axis=0)

        keys = hashing.mix(batch.columns["tie_breaker"], self.salt)
        explored = hashing.uniform(keys, 0) < self.share
        drawn = (is_open.cumsum(axis=0) > hashing.uniform(keys, 1) * open_count).argmax(axis=0)
        given = np.where(explored, on_menu + drawn, taken)

        # (options, options): whether two are the same offer.
        is_close = np.isclose(options[:, None], options, rtol=_SAME_LEVEL, atol=0, equal_nan=True)
        is_same = np.asarray(is_close.all(axis=2))
        segment_of_option = np.where(is_same[:on_menu].any(axis=0), is_same[:on_menu].argmax(axis=0), OFF_MENU)
        segments = np.where(explored, segment_of_option[given], taken)

        # An offer may be reached by the rule, by the draw, or by both.
        chance_by_rule = is_same[taken, given]
        chance_by_draw = (is_open & is_same[on_menu:, given]).sum(axis=0) / open_count
        propensity = (1 - self.share) * chance_by_rule + self.share * chance_by_draw
        return given, segments, explored, propensity

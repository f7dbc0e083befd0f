"""The parts that find prices, each against a linear programme that is written from plain formulas."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.local import LocalCustomers
from coarse_spark.config.settings import Settings
from coarse_spark.core import BUDGET, AssignmentRule
from coarse_spark.core.prices.dual import Dual, money_scale_of
from coarse_spark.solve.prices.dual.menu_search import MenuSearch
from coarse_spark.solve.prices.mechanism import exact_solutions, pricing_of
from coarse_spark.solve.prices.one_price.passes import PriceSearch, find_prices
from tests import builders, oracles
from tests.solve.helpers import LEVELS, keyed, random_limits

OFFERS = np.array([(level, np.nan) for level in LEVELS] + [(np.nan, level) for level in LEVELS])
TYPES = np.repeat([0, 1], len(LEVELS))


class Case:
    """Customers under the config's `keys`, both as the package takes them and as plain tables.

    A *choice* is, for each market, the indices of its menu's offers among `OFFERS`.
    """

    def __init__(self, frame, keys, markets=1):
        self.keys = {"offers": builders.offers(levels=LEVELS)} | keys
        self.market = frame["id"].to_numpy() % markets
        # Whole weights could fill a cap on customers exactly, and a range of prices would then be right.
        self.weights = np.random.default_rng(0).uniform(1, 3, len(frame))
        parts = (frame[[f"{part}_{name}" for name in "ab"]].to_numpy().T for part in ("alpha", "beta", "cost"))
        self.profits, self.costs = oracles.offer_table(*parts, [LEVELS, LEVELS])

        settings = Settings(id="id", market="market", weight="weight", **self.keys)
        rows = keyed(frame.assign(weight=self.weights, market=self.market.astype(str)))
        self.space = settings.space()
        self.customers = LocalCustomers(rows, self.space, settings.parameters(), rows["market"])
        self.samples = self.customers.sample(len(frame), len(frame))
        (self.group,) = settings.groups([market.name for market in self.customers.markets])
        self.money_scale = money_scale_of(self.space, self.samples)

    def programme(self, choice):
        """The best profit if customers may be split, and each limit's dual variable; or None if the limits conflict."""
        offers = np.array(choice)[self.market].T  # (L, N)
        profits = np.take_along_axis(self.profits, offers, axis=0)
        costs = np.take_along_axis(self.costs, offers, axis=0)
        ones = np.ones(offers.shape)
        limits = self.keys.get("limits", {})
        caps = [(ones, limits.get("max_offered"))]
        for d, offer in enumerate(self.keys["offers"].values()):
            caps.append((costs * (TYPES[offers] == d), offer.get("budget")))
            caps.append((ones * (TYPES[offers] == d), offer.get("max_customers")))
        if "min_return" in limits:
            caps.append((limits["min_return"] * costs - (profits + costs), 0))
        caps.append((costs, self.keys.get("budget")))
        if "min_customers" in limits:
            for market, slot in np.ndindex(np.shape(choice)):
                takes = np.outer(np.arange(len(offers)) == slot, self.market == market)
                caps.append((-ones * takes, -limits["min_customers"]))
        caps = [(use, amount) for use, amount in caps if amount is not None]

        uses = sparse.csr_array(np.reshape([use * self.weights for use, _ in caps], (len(caps), offers.size)))
        shares = sparse.kron(np.ones((1, len(offers))), sparse.eye(len(self.market)))
        everyone = np.ones(len(self.market))
        forced = {} if self.keys.get("allow_no_offer", True) else {"A_eq": shares, "b_eq": everyone}
        amounts = np.append([amount for _, amount in caps], everyone)
        answer = linprog(-(profits * self.weights).ravel(), sparse.vstack([uses, shares]), amounts, **forced)
        return (-answer.fun, -answer.ineqlin.marginals[: len(caps)]) if answer.success else None

    def dual(self, choice):
        return Dual(self.space, self.samples, self.group.limits, OFFERS[np.array(choice)], self.money_scale)


def random_choice(seed, markets, size):
    rng = np.random.default_rng(seed)
    return [np.sort(rng.choice(len(OFFERS), size, replace=False)) for _ in range(markets)]


def limited_case(seed, customers, markets, floor):
    keys = random_limits(seed, 2 * customers // markets, floor=floor, levels=LEVELS)
    return Case(builders.population(seed, customers), keys, markets)


@pytest.mark.parametrize("seed", range(24))
def test_the_dual_gives_the_lp_s_value_and_prices(seed):
    markets = 1 + seed % 2
    case = limited_case(seed, 200, markets, floor=seed % 3 == 0)
    choice = random_choice(seed, markets, size=3)
    dual = case.dual(choice)

    priced = dual.solve(np.zeros(len(dual.amounts)), tolerance=1e-9)

    answer = case.programme(choice)
    assert priced.is_feasible == (answer is not None)
    if answer:
        value, prices = answer
        assert priced.value == pytest.approx(value, rel=1e-6, abs=1e-6)
        assert priced.prices == pytest.approx(prices, rel=1e-3, abs=1e-4)
        uses, _ = case.group.limits.uses(case.space, priced.menus, priced.sums)
        assert (uses <= dual.amounts + 0.1 * dual.units).all()  # to a tenth of a customer


def test_the_dual_knows_limits_that_cannot_hold():
    case = Case(builders.population(0, 100), {"allow_no_offer": False, "limits": {"max_offered": 150}})
    assert case.programme([(0, 4)]) is None  # the 100 rows stand for about 200 customers
    assert not case.dual([(0, 4)]).solve(np.zeros(1), tolerance=1e-9).is_feasible


def test_the_dual_gives_up_only_on_menus_that_cannot_win():
    case = limited_case(1, 200, markets=1, floor=False)
    value, _ = case.programme([(0, 2, 4)])
    dual = case.dual([(0, 2, 4)])
    start = np.zeros(len(dual.amounts))
    assert dual.solve(start, tolerance=1e-9, to_beat=0.999 * value).is_feasible
    beaten = dual.solve(start, tolerance=1e-9, to_beat=1.001 * value)
    assert not beaten.is_feasible
    assert value * (1 - 1e-9) <= beaten.value < 1.001 * value


@pytest.mark.parametrize("lists_every_menu", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_the_menu_search_finds_the_best_of_all_menus(monkeypatch, seed, lists_every_menu):
    if not lists_every_menu:  # as with many levels, where it can only swap offers
        monkeypatch.setattr(MenuSearch, "every_menu", lambda _: None)
    case = limited_case(seed, 150, markets=1, floor=seed % 2 == 0)
    start = OFFERS[np.array(random_choice(seed, markets=1, size=2))]
    limits = case.group.limits
    search = MenuSearch(case.space, case.samples, limits, case.money_scale, tolerance=1e-7)
    search.consider(start, np.zeros(len(limits.amounts(start))))

    search.improve()

    menus = [menu for size in (1, 2) for menu in itertools.combinations(range(len(OFFERS)), size)]
    best = max(answer[0] for answer in (case.programme([menu]) for menu in menus) if answer)
    assert search.best.is_feasible
    assert search.best.value == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_the_menu_search_finds_the_best_pair_of_markets_menus(seed):
    case = limited_case(seed, 100, markets=2, floor=False)
    start = OFFERS[np.zeros((2, 1), dtype=int)]
    search = MenuSearch(case.space, case.samples, case.group.limits, case.money_scale, tolerance=1e-7)
    search.consider(start, np.zeros(len(case.group.limits.caps)))

    search.improve()

    pairs = itertools.product(range(len(OFFERS)), repeat=2)
    best = max(case.programme([[first], [second]])[0] for first, second in pairs)
    assert search.best.value == pytest.approx(best, rel=1e-5)


def budget_solutions(case, choice):
    """From a sample of 40 rows a market and a price of 0, so that the passes have all the work to do."""
    rules = [AssignmentRule(OFFERS[list(menu)], {BUDGET: 0.0}) for menu in choice]
    search = PriceSearch(case.space, case.group, rules, [sample.head(40) for sample in case.samples])
    find_prices(case.customers, [search])
    return search.solutions


@pytest.mark.parametrize(
    ("seed", "kinds", "budget"), [(0, 1500, 100), (1, 1500, 900), (2, 1500, 2500), (3, 4, 700), (4, 1, 300)]
)
def test_the_budget_s_passes_match_the_lp_to_one_customer(seed, kinds, budget):
    frame = builders.population(seed, kinds).iloc[np.arange(1500) % kinds].assign(id=np.arange(1500))
    markets = 1 + seed % 2
    case = Case(frame.reset_index(drop=True), {"budget": budget}, markets)
    choice = random_choice(seed, markets, size=3)

    solutions = budget_solutions(case, choice)

    value, (price,) = case.programme(choice)
    left = budget - sum(solution.cost(case.space) for solution in solutions)
    assert price > 0
    assert 0 <= left < (case.costs * case.weights).max()
    assert [solution.rule.shadow_price for solution in solutions] == pytest.approx([price] * markets, rel=1e-2)
    # What is left would buy the LP's one part-served customer, at the shadow price.
    assert sum(solution.profit for solution in solutions) + price * left == pytest.approx(value, rel=1e-7)


def test_a_budget_that_is_not_spent_has_no_price():
    case = Case(builders.population(0, 300), {"budget": 1e6})
    (solution,) = budget_solutions(case, [(0, 2, 4)])
    assert solution.rule.shadow_price == 0
    assert solution.profit == pytest.approx(case.programme([(0, 2, 4)])[0])


def test_a_budget_that_forced_offers_cannot_keep_has_no_solutions():
    case = Case(builders.population(0, 300), {"budget": 10, "allow_no_offer": False})
    assert case.programme([(0, 4)]) is None
    assert budget_solutions(case, [(0, 4)]) is None


LIMITS = {
    "none": {},
    "a budget": {"budget": 500},
    "a budget and a cap": {"budget": 500, "limits": {"max_offered": 400}},
    "a budget and a floor": {"budget": 500, "limits": {"min_customers": 120}},
}


@pytest.mark.parametrize("allow_fast_path", [True, False])
@pytest.mark.parametrize("limits", LIMITS)
def test_the_mechanism_prices_given_menus_for_any_limits(limits, allow_fast_path):
    case = Case(builders.population(0, 1000), LIMITS[limits])
    pricing = pricing_of(case.group, [case.samples[0].head(200)], allow_fast_path)

    ((solution,),) = exact_solutions(case.customers, [pricing.with_menus(case.space, [OFFERS[[0, 4]]])])

    value, _ = case.programme([(0, 4)])
    assert value * (1 - 3e-3) < solution.profit <= value * (1 + 1e-9)
    assert solution.cost(case.space) <= case.keys.get("budget", np.inf)


@pytest.mark.parametrize("limits", ["none", "a budget", "a budget and a cap"])
def test_the_mechanism_s_full_personalisation_is_the_lp_over_every_offer(limits):
    case = Case(builders.population(0, 1000), LIMITS[limits])
    pricing = pricing_of(case.group, case.samples)

    full = case.customers.run(pricing.full_personalisation(case.space))

    value, _ = case.programme([range(len(OFFERS))])
    assert full[0].profit == pytest.approx(value, rel=1e-4)
    assert pricing.sampled_full_profit(case.space) == pytest.approx(value, rel=1e-3)

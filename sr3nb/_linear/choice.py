"""Which way to solve with H, from predicted fill and cost."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import scipy.sparse as sp

from .. import _checks
from .._host.threads import interruptible
from ..operators._maps.base import Map
from ..operators._maps.dense import READ
from . import forecast
from .base import Solver
from .cholesky import DenseCholesky, SparseCholesky
from .forecast import Forecast
from .jacobi import Jacobi
from .structured import STRUCTURED
from .woodbury import Woodbury, outer_gram_cost

VECTOR_WORK = 8.0  # nominal nanoseconds of a step for each entry of x and of w
_NEGLIGIBLE = 2e6
_FACTORED_STEPS, _PLAIN_STEPS = 15, 40  # of a well-conditioned solve, with a factor and without


class Plan(NamedTuple):
    """A factorisation that could be made. Costs are nominal nanoseconds."""

    build: Callable[[], Solver]
    cost: float
    step_cost: float
    memory: float
    size: int


class Chooser:
    def __init__(self, A: Map, C: Map, kappa: float, targets: int) -> None:
        self.A, self.C, self.kappa, self.targets = A, C, kappa, targets
        self._sparse = A.is_sparse and C.is_sparse
        self._wide = A.shape[0] < A.shape[1] and A.matrix is not None and C.has_diagonal_gram
        self._studied: Plan | None = None

    def step_cost(self, products: float) -> float:
        return self.targets * (products + self.C.cost + VECTOR_WORK * sum(self.C.shape))

    def _direct(self, factor: Forecast) -> Plan:
        A, C = self.A, self.C
        if factor.order is None:
            method: Callable[..., Solver] = DenseCholesky
            forming = A.dense_gram_cost + (0 if C.has_diagonal_gram else C.dense_gram_cost)
            product = min(A.cost, READ * factor.size**2)
        else:
            method, forming, product = SparseCholesky, 8 * forecast.pairs(A.matrix), A.cost
        return self._plan(method, factor, forming, product)

    def _woodbury(self, factor: Forecast) -> Plan:
        return self._plan(Woodbury, factor, outer_gram_cost(self.A), 2 * self.A.cost)

    def _plan(
        self, method: Callable[..., Solver], factor: Forecast, forming: float, product: float
    ) -> Plan:
        return Plan(
            partial(method, self.A, self.C, self.kappa, factor),
            forming + factor.cost,
            self.step_cost(product + factor.apply_cost),
            factor.memory * (1 + (self.A.is_complex or self.C.is_complex)),
            factor.size,
        )

    def _evident(self, budget: float) -> Iterator[Plan]:
        """The plans that need no study of the pattern, less some that surely exceed `budget`."""
        m, d = self.A.shape
        if (full := forecast.dense_forecast(d)).cost <= budget:
            yield self._direct(full)
            if full.cost + self.A.dense_gram_cost < _NEGLIGIBLE / 2:
                return  # nothing is to be gained, and this factor is the most accurate
        if self._wide and (full := forecast.dense_forecast(m)).cost <= budget:
            yield self._woodbury(full)
        if self._sparse and 500 * d <= budget and self._band.cost <= budget:
            yield self._direct(self._band)

    @cached_property
    def _band(self) -> Forecast:
        return forecast.banded_forecast(self.A.matrix, self.C.matrix)

    def _plain_steps(self) -> float:
        """The steps expected without a factor. If m < d, H has the eigenvalues of kappa C^H C."""
        m, d = self.A.shape
        if not self._wide:
            easy = self.targets == 1 and self.C.has_diagonal_gram and self.A.is_incoherent
            return _FACTORED_STEPS if easy else _PLAIN_STEPS
        spread = self.A.squared_norm / m / (self.kappa * self.C.squared_norm / d or 1.0)
        return _PLAIN_STEPS * min(max(spread, 1.0), 100.0) ** 0.5

    def _study(self, memory: float) -> Plan:
        if self._studied is None:
            stacked = sp.vstack([self.A.matrix, self.C.matrix], format="csr")
            routes = [(stacked, self._direct)]
            if self._wide:
                routes.append((sp.csr_array(self.A.matrix.T), self._woodbury))
            plans: list[Plan] = []
            for B, plan in sorted(routes, key=lambda route: forecast.pairs(route[0])):
                effort = 100 * forecast.pairs(B)
                if not any(known.memory <= memory and known.cost < effort for known in plans):
                    plans.append(plan(interruptible(partial(forecast.study, B, memory), effort)))
            self._studied = _best(plans, memory)
        return self._studied

    def first(self, name: str) -> Solver:
        _checks.choice(
            "linear_solver", name, ["auto", "cholesky", "cg", *(s.name for s in STRUCTURED)]
        )
        for structured in STRUCTURED:
            if name in ("auto", structured.name) and structured.suits(self.A, self.C):
                return structured(self.A, self.C, self.kappa)
            if name == structured.name:
                raise ValueError(
                    f"linear_solver={name!r} needs a structure that A and C lack; use 'auto'"
                )
        if name == "cholesky":
            return self._forced()
        if name == "auto":
            budget = max(_NEGLIGIBLE, self._plain_steps() * self.step_cost(self.A.cost))
            for plan in sorted(self._evident(budget), key=_total):
                if _total(plan) <= budget and plan.memory <= forecast.memory_limit() / 4:
                    return plan.build()
        return Jacobi(self.A, self.C, self.kappa)

    def _forced(self) -> Solver:
        for name, operator in ("A", self.A), ("C", self.C):
            known = operator is self.C and operator.has_diagonal_gram
            if not known and operator.dense_gram_cost == float("inf"):
                raise ValueError(
                    f"linear_solver='cholesky' needs the entries of {name}, which is an operator; "
                    "use linear_solver='cg' or 'auto'"
                )
        memory = 0.8 * forecast.memory_limit()
        plan = self._study(memory) if self._sparse else _best([*self._evident(1e300)], memory)
        if plan.memory > memory:
            raise ValueError(
                f"linear_solver='cholesky' would need about {plan.memory / 1e9:,.1f} GB of memory "
                f"to factor a {plan.size:,} x {plan.size:,} matrix, and {memory / 1e9:,.1f} GB "
                "can be used; use linear_solver='cg' or 'auto'"
            )
        return plan.build()

    def upgrade(self, spent: float, steps: int) -> Solver | None:
        """A factorisation to take over from CG, if one now pays.

        CG has cost `spent` in all, and `steps` in the solve at hand. Waiting until it has cost as
        much as the factor keeps the total within about twice that of the better choice.
        """
        this_solve = steps * self.step_cost(self.A.cost)
        memory = forecast.memory_limit() / 4
        plans = [*self._evident(spent)]
        if self._sparse:
            effort = 30 * forecast.pairs(self.A.matrix) + 2000 * self.A.shape[1]
            if spent > 3 * effort:
                plans.append(self._study(memory))
        for plan in sorted(plans, key=_total):
            worthwhile = this_solve > 2 * _FACTORED_STEPS * plan.step_cost
            if plan.cost <= spent and plan.memory <= memory and worthwhile:
                return plan.build()
        return None


def _total(plan: Plan) -> float:
    return plan.cost + _FACTORED_STEPS * plan.step_cost


def _best(plans: list[Plan], memory: float) -> Plan:
    """The cheapest plan that fits, or else the smallest."""
    fitting = [plan for plan in plans if plan.memory <= memory]
    return min(fitting, key=_total) if fitting else min(plans, key=lambda plan: plan.memory)

"""Which way to solve with H, from predicted fill and cost."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import scipy.sparse as sp

from .._inputs import checks
from .._operators.base import Operator
from .._runtime import costs, limits
from .._runtime.lazy import lazy
from .._runtime.threads import interruptible
from . import fill
from .base import Solver, entries_of, factorable
from .cholesky import (
    DenseCholesky,
    SparseCholesky,
    Woodbury,
    dense_forming_cost,
    outer_gram_cost,
    sparse_forming_cost,
)
from .fill import FillEstimate
from .jacobi import Jacobi
from .structured import STRUCTURED, ShiftInvariant

NAMES = ("auto", "cholesky", "cg", *(solver.name for solver in STRUCTURED))
_AUTO_MEMORY, _FORCED_MEMORY = 0.25, 0.8  # the shares of the memory that a factor may take


class Plan(NamedTuple):
    """A factorisation that could be made. Costs are nominal nanoseconds."""

    build: Callable[[], Solver]
    cost: float
    step_cost: float
    memory: float
    size: int

    @property
    def total(self) -> float:
        return self.cost + costs.FACTORED_STEPS * self.step_cost


class Chooser:
    def __init__(self, A: Operator, C: Operator, kappa: float, targets: int) -> None:
        self.A, self.C, self.kappa, self.targets = A, C, kappa, targets
        self._studied: Plan | None = None

    @lazy
    def _operator(self) -> str | None:
        """The name of a map whose entries a factorisation would need, and cannot have."""
        if factorable(self.A) is None:
            return "A"
        return None if self.C.stored or self.C.structure.diagonal_gram else "C"

    @property
    def _matrices(self) -> tuple[Any, Any]:
        return entries_of(self.A).B.matrix, entries_of(self.C).B.matrix

    @property
    def _sparse(self) -> bool:
        return self.C.stored is not None and all(
            entries_of(M).B.is_sparse for M in (self.A, self.C)
        )

    @property
    def _wide(self) -> bool:
        return self.A.shape[0] < self.A.shape[1] and self.C.structure.diagonal_gram

    def step_cost(self, products: float) -> float:
        return self.targets * (products + self.C.cost + costs.VECTOR_ENTRY * sum(self.C.shape))

    def _direct(self, factor: FillEstimate) -> Plan:
        if factor.order is not None:
            return self._plan(SparseCholesky, factor, sparse_forming_cost(self.A), self.A.cost)
        product = min(self.A.cost, costs.READ * factor.size**2)
        return self._plan(DenseCholesky, factor, dense_forming_cost(self.A, self.C), product)

    def _woodbury(self, factor: FillEstimate) -> Plan:
        return self._plan(Woodbury, factor, outer_gram_cost(self.A), 2 * self.A.cost)

    def _plan(
        self, method: Callable[..., Solver], factor: FillEstimate, forming: float, product: float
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
        if (full := fill.dense_forecast(d)).cost <= budget:
            yield (plan := self._direct(full))
            if plan.cost < costs.FACTOR_AT_ONCE_BELOW_COST / 2:
                return  # nothing is to be gained, and this factor is the most accurate
        if self._wide and (full := fill.dense_forecast(m)).cost <= budget:
            yield self._woodbury(full)
        if self._sparse and 500 * d <= budget and self._band.cost <= budget:
            yield self._direct(self._band)

    @lazy
    def _band(self) -> FillEstimate:
        return fill.banded_forecast(*self._matrices)

    def _unfactored_steps(self) -> float:
        """The steps expected without a factor. If m < d, H has the eigenvalues of kappa C^H C."""
        m, d = self.A.shape
        if not self._wide:
            return costs.UNFACTORED_STEPS
        spread = self.A.norms.total / m / (self.kappa * self.C.norms.total / d or 1.0)
        return costs.UNFACTORED_STEPS * min(max(spread, 1.0), 100.0) ** 0.5

    def _study(self, memory: float) -> Plan:
        if self._studied is None:
            routes = [(sp.vstack(self._matrices, format="csr"), self._direct)]
            if self._wide:
                routes.append((sp.csr_array(self._matrices[0].T), self._woodbury))
            plans: list[Plan] = []
            for B, plan in sorted(routes, key=lambda route: fill.pairs(route[0])):
                effort = 100 * fill.pairs(B)
                if not any(known.memory <= memory and known.cost < effort for known in plans):
                    plans.append(plan(interruptible(partial(fill.study, B, memory), effort)))
            self._studied = _best(plans, memory)
        return self._studied

    def iterative(self) -> Solver:
        return Jacobi(self.A, self.C, self.kappa)

    def first(self, name: str) -> Solver:
        """The solver for the argument `linear_solver`."""
        checks.choice("linear_solver", name, NAMES)
        for structured in STRUCTURED:
            if name in ("auto", structured.name) and structured.suits(self.A, self.C):
                return structured(self.A, self.C, self.kappa)
            if name == structured.name:
                raise ValueError(
                    f"linear_solver={name!r} needs a structure that A and C lack; use 'auto'"
                )
        if name == "cholesky":
            return self._forced()
        if (
            name == "auto"
            and self._operator
            and (alike := ShiftInvariant.of(self.A, self.C, self.kappa))
        ):
            return alike
        if name == "auto" and not self._operator:
            unfactored = self._unfactored_steps() * self.step_cost(self.A.cost)
            budget = max(costs.FACTOR_AT_ONCE_BELOW_COST, unfactored)
            for plan in sorted(self._evident(budget), key=lambda plan: plan.total):
                if plan.total <= budget and plan.memory <= _AUTO_MEMORY * limits.memory_share():
                    return plan.build()
        return self.iterative()

    def _forced(self) -> Solver:
        if self._operator:
            raise ValueError(
                f"linear_solver='cholesky' needs the entries of {self._operator}, which is an "
                "operator; use linear_solver='cg' or 'auto'"
            )
        memory = _FORCED_MEMORY * limits.memory_limit()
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
        if self._operator:
            return None
        this_solve = steps * self.step_cost(self.A.cost)
        memory = _AUTO_MEMORY * limits.memory_share()
        plans = [*self._evident(spent)]
        if self._sparse:
            effort = 30 * fill.pairs(self._matrices[0]) + 2000 * self.A.shape[1]
            if spent > 3 * effort:
                plans.append(self._study(memory))
        for plan in sorted(plans, key=lambda plan: plan.total):
            worthwhile = this_solve > 2 * costs.FACTORED_STEPS * plan.step_cost
            if plan.cost <= spent and plan.memory <= memory and worthwhile:
                return plan.build()
        return None


def _best(plans: list[Plan], memory: float) -> Plan:
    """The cheapest plan that fits, or else the smallest."""
    if fitting := [plan for plan in plans if plan.memory <= memory]:
        return min(fitting, key=lambda plan: plan.total)
    return min(plans, key=lambda plan: plan.memory)

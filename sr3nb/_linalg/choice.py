"""The choice of how to solve with H = A^H A + kappa C^H C, which is made here and nowhere else.

The rule for ``linear_solver="auto"``: if the structure of A and C makes H diagonal, diagonal after
an FFT or a DCT, or a set of coupled task blocks, invert it directly. Otherwise, if the entries of
A or C are not stored, use CG, preconditioned by a transform if both act nearly shift-invariantly
on a grid, and by the diagonal if not. Otherwise, price the Cholesky factors whose fill-in is
evident (dense, banded, and the m x m Woodbury factor of a wide A). Take the cheapest that fits in
a quarter of the memory, if its whole solve costs no more than CG is expected to, or is too cheap
to matter. Failing that, start with CG, and reconsider as its cost mounts. Once CG has cost several
times as much as a study of the sparsity pattern, a general sparse factor becomes a candidate too.
Switch when CG has cost as much as a factor would, provided that the current solve would have been
clearly cheaper with it. As in the ski-rental problem, this keeps the total cost within about twice
that of the better choice.

That rule expects several solves. If there may be only one, a tall dense A with nearly orthogonal
columns and C = I starts with CG even where the rule would factor; see `System.provisional`.

Under a GLM loss the rows' curvatures may differ by many decades, and CG may then need a hundred
thousand steps. So with `may_copy`, the entries of a matrix-free A are copied for a factor once CG
has cost as much as copying and factoring would, if both fit in memory.

``linear_solver="cholesky"`` takes the cheapest factor that fits in memory, or raises an error.
All costs are the nominal nanoseconds of `_runtime.costs`, so the choice never depends on a clock.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._inputs import checks
from .._operators.base import Operator, StoredOperator
from .._operators.derived import with_stored_entries
from .._operators.weighting import sampled_rows
from .._runtime import costs, limits
from .._runtime.lazy import lazy
from .._runtime.threads import interruptible
from . import fill
from .base import Solver, entries_of, factorable, positive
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
from .structured import STRUCTURED, ShiftInvariantSolver

NAMES = ("auto", "cholesky", "cg", *(solver.name for solver in STRUCTURED))

# The shares of the memory that a factor may take, under "auto" and under "cholesky".
_AUTO_MEMORY = 0.25
_FORCED_MEMORY = 0.8

# Nanoseconds for `fill.study`, for each multiplication in the Gram matrix and for each column.
_STUDY_COST_PER_MULTIPLICATION = 30
_STUDY_COST_PER_COLUMN = 2000
_WORST_STUDY_COST_PER_MULTIPLICATION = 100
# A study may find no useful factor, so it waits until CG has cost this many times as much.
_STUDY_AFTER = 3

_COPY_BYTES_PER_ENTRY = 32  # The copy, its weighted form, and their temporaries.
_LEAST_GAIN = 2  # the factor by which a factorisation must have been able to speed up a solve
# The largest condition number that is assumed before CG has run. `upgrade` catches worse cases.
_MOST_CONDITION = 100.0

# On a dense A, CG takes about `_LEAST_CG_STEPS + _STEPS_PER_SPREAD * _eigenvalue_spread(A)` steps.
# On Gaussian designs, correlated or not, that is right to within a factor of 2.
_LEAST_CG_STEPS = 7
_STEPS_PER_SPREAD = 25
_SPREAD_ROWS = 128  # So many sampled rows give the spread to about 0.1, which is three steps.


class FactorPlan(NamedTuple):
    """A factorisation that could be made, of a matrix with `size` rows.

    `cost` is that of making it and `step_cost` that of a step with it. `memory` is in bytes.
    """

    build: Callable[[], Solver]
    cost: float
    step_cost: float
    memory: float
    size: int

    @property
    def total(self) -> float:
        """The cost of the factorisation and of one typical solve."""
        return self.cost + costs.FACTORED_STEPS * self.step_cost


def _cheapest(plans: Iterable[FactorPlan]) -> FactorPlan | None:
    return min(plans, key=lambda plan: plan.total, default=None)


def _cheapest_or_smallest(plans: list[FactorPlan], memory: float) -> FactorPlan:
    """Return the cheapest plan that fits in `memory`, or the smallest if none fits."""
    fitting = _cheapest(plan for plan in plans if plan.memory <= memory)
    return fitting or min(plans, key=lambda plan: plan.memory)


def _eigenvalue_spread(A: StoredOperator) -> float:
    """Estimate the standard deviation of the eigenvalues of G, the Gram matrix of unit columns.

    Their mean square is ||G||_F^2 / d, and ||G||_F^2 is the sum of the squared inner products of
    all pairs of rows. A sample of the rows gives that sum.
    """
    m, d = A.shape
    rows = sampled_rows(A, None, _SPREAD_ROWS) / np.sqrt(positive(A.norms.squared))
    squares = abs(np.einsum("ij,kj->ik", rows, rows.conj())) ** 2
    diagonal_mean = squares.trace() / _SPREAD_ROWS
    off_diagonal_mean = (squares.sum() - squares.trace()) / (_SPREAD_ROWS * (_SPREAD_ROWS - 1))
    variance = m * (diagonal_mean + (m - 1) * off_diagonal_mean) / d - 1
    # A negative estimate shows that the sample has missed heavy rows, so it counts against CG too.
    return math.sqrt(abs(variance))


class SolverChooser:
    """The module's rule for one H. `first` makes the choice, and `upgrade` reconsiders it."""

    def __init__(
        self, A: Operator, C: Operator, kappa: float, targets: int, may_copy: bool = False
    ) -> None:
        self.A = A
        self.C = C
        self.kappa = kappa
        self.targets = targets
        self.may_copy = may_copy
        self._studied: FactorPlan | None = None

    def first(self, name: str) -> Solver:
        """Return the solver to start with, for the user's argument `linear_solver`."""
        checks.choice("linear_solver", name, NAMES)
        for structured in STRUCTURED:
            if name in ("auto", structured.name) and structured.suits(self.A, self.C):
                return structured(self.A, self.C, self.kappa)
            if name == structured.name:
                raise ValueError(
                    f"linear_solver={name!r} needs a structure that A and C lack; use 'auto'"
                )
        if name == "cholesky":
            return self._forced_factor()
        if name == "cg":
            return self.iterative()
        if self._lacks_entries:
            return ShiftInvariantSolver.if_suitable(self.A, self.C, self.kappa) or self.iterative()
        cg_cost = self._expected_cg_steps() * self.step_cost(self.A.cost)
        budget = max(costs.FACTOR_AT_ONCE_BELOW_COST, cg_cost)
        plan = _cheapest(
            plan
            for plan in self._evident_plans(budget)
            if plan.total <= budget and plan.memory <= _AUTO_MEMORY * limits.memory_share()
        )
        return plan.build() if plan else self.iterative()

    def upgrade(self, spent: float, steps: int) -> Solver | None:
        """Return a factorisation to take over from CG, or None if none pays yet.

        CG has cost `spent` over all solves, and has taken `steps` in the current one.
        """
        memory = _AUTO_MEMORY * limits.memory_share()
        this_solve = steps * self.step_cost(self.A.cost)
        if not self._lacks_entries:
            return self._factor_that_pays(spent, this_solve, memory)
        if self._repays_copy(spent, this_solve, memory):
            return self._chooser_for_copy._factor_that_pays(spent, this_solve, memory)  # noqa: SLF001
        return None

    def _factor_that_pays(self, spent: float, this_solve: float, memory: float) -> Solver | None:
        plans = list(self._evident_plans(spent))
        if self._is_sparse and spent > _STUDY_AFTER * self._study_cost():
            plans.append(self._studied_plan(memory))
        plan = _cheapest(
            plan
            for plan in plans
            if plan.cost <= spent
            and plan.memory <= memory
            and this_solve > _LEAST_GAIN * costs.FACTORED_STEPS * plan.step_cost
        )
        return plan.build() if plan else None

    def suits_one_solve_by_cg(self) -> bool:
        """Return whether `first` would factor a dense A for which one solve is cheaper by CG.

        After diagonal scaling the eigenvalues of A^H A have the mean 1, and CG's steps grow with
        their standard deviation.
        """
        A, (m, d) = self.A.stored, self.A.shape
        if A is None or A.is_sparse or m < max(d, _SPREAD_ROWS) or not self.C.structure.identity:
            return False
        factor_cost = self._cholesky_plan(fill.dense_estimate(d)).total
        affordable_steps = factor_cost / self.step_cost(A.cost)
        is_contested = _LEAST_CG_STEPS < affordable_steps <= costs.UNFACTORED_STEPS
        if factor_cost < costs.FACTOR_AT_ONCE_BELOW_COST or not is_contested:
            return False
        return _LEAST_CG_STEPS + _STEPS_PER_SPREAD * _eigenvalue_spread(A) < affordable_steps

    def iterative(self) -> Solver:
        """Return the solver for diagonally preconditioned CG, which suits any A and C."""
        return Jacobi(self.A, self.C, self.kappa)

    def step_cost(self, products: float) -> float:
        """Return the cost of a step whose products with A^H A and the inverse cost `products`."""
        return self.targets * (products + self.C.cost + costs.VECTOR_ENTRY * sum(self.C.shape))

    def _forced_factor(self) -> Solver:
        if self._lacks_entries:
            raise ValueError(
                f"linear_solver='cholesky' needs the entries of {self._lacks_entries}, which is an "
                "operator; use linear_solver='cg' or 'auto'"
            )
        memory = _FORCED_MEMORY * limits.memory_limit()
        if self._is_sparse:
            plan = self._studied_plan(memory)
        else:
            plan = _cheapest_or_smallest(list(self._evident_plans(math.inf)), memory)
        if plan.memory > memory:
            raise ValueError(
                f"linear_solver='cholesky' would need about {plan.memory / 1e9:,.1f} GB of memory "
                f"to factor a {plan.size:,} x {plan.size:,} matrix, and {memory / 1e9:,.1f} GB "
                "can be used; use linear_solver='cg' or 'auto'"
            )
        return plan.build()

    # A copy of a matrix-free A.

    def _repays_copy(self, spent: float, this_solve: float, memory: float) -> bool:
        """Return whether a dense copy of A and its factor would fit, and pay by the same rule."""
        if not (self.may_copy and self._can_factor_c):
            return False
        m, d = self.A.shape
        factor = fill.dense_estimate(m if self._suits_woodbury else d)
        cost = min(m, d) * self.A.cost + costs.FLOP * m * d * factor.size + factor.cost
        step_cost = self.step_cost(costs.READ * m * d + factor.apply_cost)
        fits = _COPY_BYTES_PER_ENTRY * m * d + factor.memory <= memory
        return (
            fits and cost <= spent and this_solve > _LEAST_GAIN * costs.FACTORED_STEPS * step_cost
        )

    @lazy
    def _chooser_for_copy(self) -> "SolverChooser":
        return SolverChooser(with_stored_entries(self.A), self.C, self.kappa, self.targets)

    # What is known about A and C.

    @lazy
    def _lacks_entries(self) -> str | None:
        """The name, "A" or "C", of an operator that lacks the entries for a factorisation."""
        if factorable(self.A) is None:
            return "A"
        return None if self._can_factor_c else "C"

    @property
    def _can_factor_c(self) -> bool:
        return bool(self.C.stored or self.C.structure.diagonal_gram)

    @property
    def _matrices(self) -> tuple[Any, Any]:
        return entries_of(self.A).B.matrix, entries_of(self.C).B.matrix

    @property
    def _is_sparse(self) -> bool:
        if self.C.stored is None:
            return False
        return entries_of(self.A).B.is_sparse and entries_of(self.C).B.is_sparse

    @property
    def _suits_woodbury(self) -> bool:
        return self.A.shape[0] < self.A.shape[1] and self.C.structure.diagonal_gram

    def _expected_cg_steps(self) -> float:
        """Return the steps that a solve is expected to take without a factor.

        They grow as the square root of the condition number of H. If m < d, H is just kappa C^H C
        on the null space of A. So the condition number is about the mean nonzero eigenvalue of
        A^H A, divided by the mean eigenvalue of kappa C^H C.
        """
        if not self._suits_woodbury:
            return costs.UNFACTORED_STEPS
        m, d = self.A.shape
        condition = self.A.norms.total / m / (self.kappa * self.C.norms.total / d or 1.0)
        return costs.UNFACTORED_STEPS * min(max(condition, 1.0), _MOST_CONDITION) ** 0.5

    # The candidate factorisations.

    def _plan(
        self, solver: Callable[..., Solver], factor: FillEstimate, forming: float, product: float
    ) -> FactorPlan:
        """Return a plan, given the costs of forming the matrix and of a step's products with A."""
        is_complex = self.A.is_complex or self.C.is_complex
        return FactorPlan(
            build=partial(solver, self.A, self.C, self.kappa, factor),
            cost=forming + factor.cost,
            step_cost=self.step_cost(product + factor.apply_cost),
            memory=2 * factor.memory if is_complex else factor.memory,
            size=factor.size,
        )

    def _cholesky_plan(self, factor: FillEstimate) -> FactorPlan:
        if factor.order is not None:
            return self._plan(SparseCholesky, factor, sparse_forming_cost(self.A), self.A.cost)
        product = min(self.A.cost, costs.READ * factor.size**2)
        return self._plan(DenseCholesky, factor, dense_forming_cost(self.A, self.C), product)

    def _woodbury_plan(self, factor: FillEstimate) -> FactorPlan:
        return self._plan(Woodbury, factor, outer_gram_cost(self.A), 2 * self.A.cost)

    @lazy
    def _banded_factor(self) -> FillEstimate:
        return fill.banded_estimate(*self._matrices)

    def _evident_plans(self, budget: float) -> Iterator[FactorPlan]:
        """Yield the plans that need no study of the pattern, except those surely over `budget`."""
        m, d = self.A.shape
        dense = fill.dense_estimate(d)
        if dense.cost <= budget:
            plan = self._cholesky_plan(dense)
            yield plan
            if plan.cost < costs.FACTOR_AT_ONCE_BELOW_COST / 2:
                return  # nothing is to be gained, and this factor is the most accurate
        if self._suits_woodbury:
            outer = fill.dense_estimate(m)
            if outer.cost <= budget:
                yield self._woodbury_plan(outer)
        may_afford_sparse = self._is_sparse and fill.SPARSE_COLUMN_COST * d <= budget
        if may_afford_sparse and self._banded_factor.cost <= budget:
            yield self._cholesky_plan(self._banded_factor)

    def _study_cost(self) -> float:
        multiplications = fill.gram_multiplications(self._matrices[0])
        columns = self.A.shape[1]
        return _STUDY_COST_PER_MULTIPLICATION * multiplications + _STUDY_COST_PER_COLUMN * columns

    def _studied_plan(self, memory: float) -> FactorPlan:
        """Return the best plan from a study of the sparsity patterns, which is made only once.

        H has the pattern of B^H B for B = [A; C], and Woodbury's matrix has it for B = A^T. The
        cheaper study comes first. The other is skipped if a plan already costs less than it would.
        """
        if self._studied is not None:
            return self._studied
        candidates = [(sp.vstack(self._matrices, format="csr"), self._cholesky_plan)]
        if self._suits_woodbury:
            candidates.append((sp.csr_array(self._matrices[0].T), self._woodbury_plan))
        candidates.sort(key=lambda candidate: fill.gram_multiplications(candidate[0]))
        plans: list[FactorPlan] = []
        for B, make_plan in candidates:
            study_cost = _WORST_STUDY_COST_PER_MULTIPLICATION * fill.gram_multiplications(B)
            if not any(plan.memory <= memory and plan.cost < study_cost for plan in plans):
                plans.append(make_plan(interruptible(partial(fill.study, B, memory), study_cost)))
        self._studied = _cheapest_or_smallest(plans, memory)
        return self._studied

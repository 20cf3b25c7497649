"""Everything a method is given."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._utils.base import Array
from ..._utils.cache import cached_property
from ...distributions import Law
from ...families import Family
from ...links import Link
from .block import Block, partition
from .layout import Layout
from .scaling import Scaling


@dataclass(eq=False)
class Problem:
    """A model and its data, in the standardised units that methods work in.

    Attributes
    ----------
    family, link : Family, Link
    laws : list
        The law of each random term.
    layout : Layout
        Reads the parameter vector.
    whole : Block
        All the rows.
    blocks : list of Block
        The same rows in independent, cache-sized pieces.
    start : ndarray
        Starting parameters: the previous fit's under ``warm_start``.
    reml, alpha, max_iter, tol
        As given to the estimator.
    rng : numpy.random.Generator
        Seeded by the estimator's ``random_state``.
    previous : dict or None
        Under ``warm_start``, the `Fit.diagnostics` of the fit being continued.

    Examples
    --------
    >>> from skglmm.testing import make_problem
    >>> problem = make_problem(family="poisson")
    >>> problem.link.name, problem.start.shape
    ('log', (3,))
    """

    family: Family
    link: Link
    laws: list[Law]
    layout: Layout
    whole: Block
    start: Array
    reml: bool = False
    alpha: float = 0.0
    max_iter: int = 200
    tol: float = 1e-8
    rng: np.random.Generator = field(default_factory=np.random.default_rng)
    previous: dict[str, Any] | None = None
    # The rest serves the engine itself.
    _scaling: Scaling = field(kw_only=True)
    _units: Array = field(kw_only=True)  # a typical size of each parameter
    _spare_starts: list[Array] = field(kw_only=True)
    _component_starts: Array | None = field(kw_only=True)
    _level_places: list[Array] = field(kw_only=True)  # where each of the user's levels went
    _total_weight: float = field(kw_only=True)
    within_shares: list[float | None] = field(kw_only=True)  # by factor; see `conflict`
    _log_constant: float = 0.0
    _listener: Callable[[Array, dict[str, float]], bool] | None = None

    @cached_property
    def blocks(self) -> list[Block]:
        return partition(self.whole, self._component_starts)

    def penalty(self, x: Array) -> tuple[float, Array]:
        """The ridge penalty to subtract from a log-likelihood, and its gradient."""
        gradient = np.zeros(len(x))
        if not self.alpha:
            return 0.0, gradient
        gradient = self._ridge * x
        return 0.5 * float(gradient @ x), gradient

    @cached_property
    def _ridge(self) -> Array:
        """The diagonal of the penalty's Hessian; a penalised design is only rescaled."""
        ridge = np.zeros(self.layout.size)
        if self.alpha:
            slopes = slice(int(self._scaling.has_intercept), self.layout.n_fixed)
            ridge[slopes] = (
                self.alpha * self._total_weight * self._scaling.basis.diagonal()[slopes] ** 2
            )
        return ridge

    def report(self, x: Array, **figures: float) -> bool:
        """Record an iteration in ``history_``. True means that a callback asks to stop."""
        return self._listener is not None and self._listener(x, figures)

    def _with_solver(self, kind: str) -> "Problem":
        if kind == self.whole.solver_kind:
            return self
        return replace(self, whole=replace(self.whole, solver_kind=kind))

    def _sizes(self, x: Array) -> Array:
        """The scale on which to take differences in each parameter."""
        sizes = np.maximum(np.abs(x), 0.1 * self._units)
        if self.family.dispersion_kind == "scale":
            sizes[-1] = abs(x[-1]) or sizes[-1]
        return sizes

    def _lifted(self, x: Array, share: float = 0.05) -> Array:
        """x with its scales moved off zero, where every gradient in them vanishes."""
        floor = share * self._units
        if self.family.dispersion_kind == "scale":
            floor[-1] = 0.0
        return np.where(self.layout.is_scale & (np.abs(x) < 1e-2 * floor), floor, x)

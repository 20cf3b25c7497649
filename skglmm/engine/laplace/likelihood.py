"""Each row's log density and its derivatives, whatever the family and link."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ... import kernels
from ..._utils.base import Array, Numeric
from ..._utils.cache import cached_property
from ...calculus.taylor import derivatives
from ...families import Family
from ...families.base import scaled
from ...kernels import rows as loops
from ...links import Link
from ..posing.block import Block
from ..posing.layout import DISPERSION
from ..posing.means import interior_mean
from ..posing.problem import Problem

Density = Callable[[Array, Numeric, Numeric, Numeric], Numeric]

# A mean past the family's range costs this times the fourth power of its excess in eta.
_WALL = 1e4


class Rows(NamedTuple):
    y: Array
    size: Numeric
    weight: Numeric


class Expected(NamedTuple):
    mean: Array
    slope: Array  # of the mean, in eta
    variance: Array
    changes: dict[str, Array]  # the slope of the log variance in each of the family's parameters


class NodeSums(NamedTuple):
    mass: Array  # by (node, level)
    scores: Array  # Z' times the rows' scores, times the mass: by (node, effect, level)
    residual: Array  # each row's score times its level's mass, summed over the nodes
    family: dict[str, Array]  # the same for each level's slope in each of the family's parameters


def mass_weighted(values: Array, mass: Array) -> Array:
    """Their product. A node that holds no mass may hold no number either, and counts as zero."""
    product = values * mass
    return product if np.isfinite(product.sum()) else np.where(mass > 0, product, 0.0)


class RowLikelihood:
    """log f(y | eta) for each row, times its frequency weight.

    Parameters
    ----------
    problem : Problem
    density : callable, optional
        ``density(y, mean, dispersion, size)``, in the place of the family's `log_density`.
        For an exponential family it must differ from it only by terms free of the mean.

    Examples
    --------
    >>> from skglmm.testing import make_problem
    >>> problem = make_problem(family="poisson")
    >>> block = problem.whole
    >>> value, score = RowLikelihood(problem).derivatives(block, np.zeros(240), 1.0, order=1)
    >>> bool(np.allclose(score, block.y - 1))
    True
    """

    def __init__(self, problem: Problem, density: Density | None = None) -> None:
        self.family, self.link = problem.family, problem.link
        self._problem = problem
        self._density = density or self.family.log_density
        self._has_shortcut = density is None or self.family.exponential
        self.is_canonical = self.family.canonical_link == self.link.name
        self.walls = _walls(self.family, self.link)
        overridden = {"derivatives", "dispersion_slopes", "constant"}
        subclasses = type(self).__mro__[: type(self).__mro__.index(RowLikelihood)]
        # Whether these are the family's own terms, so that loops and closed forms may stand in.
        self.is_plain = self._has_shortcut and not any(
            overridden & set(vars(c)) for c in subclasses
        )
        self.is_family = self.is_plain and density is None

    def compiled_density(self, rows: Block | Rows, dispersion: float) -> loops.Density | None:
        """The rows as the compiled loops take them, if those are built and have this density."""
        if not (kernels.loops and self.is_plain):
            return None
        name = self.family.compiled_density(self.link, dispersion)
        return loops.Density(name, rows.y, rows.size * rows.weight, dispersion) if name else None

    def derivatives(
        self, rows: Block | Rows, eta: Array, dispersion: float, order: int
    ) -> list[Array]:
        """The log density, less `constant`, and its first `order` derivatives in eta.

        `eta` may have leading axes. Treat the arrays as read-only: some may be the same.
        """
        if order < 5 and eta.shape[-1:] == rows.y.shape:
            density = self.compiled_density(rows, dispersion)
            if density is not None:
                return loops.terms(density, eta, order)
        terms = self._unweighted(rows, eta, dispersion, order)
        for edge, outward in self.walls:
            excess = np.maximum(outward * (eta - edge), 0)
            wall = derivatives(lambda t: -_WALL * (t * t) ** 2, outward * excess, order)
            terms = [t + w * (excess > 0) * rows.size for t, w in zip(terms, wall, strict=True)]
        return scaled(terms, rows.weight)

    def _shortcut(
        self, rows: Block | Rows, eta: Array, dispersion: float, order: int
    ) -> list[Array] | None:
        if not self._has_shortcut:
            return None
        return self.family.kernel(rows.y, eta, self.link, dispersion, rows.size, order)

    def _unweighted(
        self, rows: Block | Rows, eta: Array, dispersion: float, order: int
    ) -> list[Array]:
        def density(eta: Numeric) -> Numeric:
            return self._density(rows.y, self.link.inverse(eta), dispersion, rows.size)

        terms = self._shortcut(rows, eta, dispersion, order)
        step = 0.02 if self.link.unitless or terms else 0.005 * np.abs(eta) + 1e-8
        return terms or derivatives(density, eta, order, step)

    def dispersion_slopes(
        self, rows: Block | Rows, eta: Array, dispersion: float, order: int
    ) -> list[Array]:
        """The derivatives of `derivatives` (order at most 2) in the dispersion."""
        slopes = None
        if self._has_shortcut:
            slopes = self.family.kernel_slopes(rows.y, eta, self.link, dispersion, rows.size, order)
        if slopes is None:
            slopes = [self._density_slope(rows, self.link.inverse(eta), dispersion)[1]]
            if order:
                lowest, highest = self._problem.layout.dispersion_range or (0.0, np.inf)
                step = 1e-4 * min(abs(dispersion) or 1e-7, highest - dispersion)
                low, high = max(dispersion - step, lowest), dispersion + step
                below, above = (self._unweighted(rows, eta, at, order)[1:] for at in (low, high))
                slopes += [(b - a) / (high - low) for a, b in zip(below, above, strict=True)]
        return scaled(slopes, rows.weight)

    def parameter_slopes(
        self, rows: Block | Rows, eta: Array, dispersion: float, order: int
    ) -> dict[str, list[Array]]:
        """`dispersion_slopes` and their like, by name, for each parameter that is estimated."""
        slopes = {DISPERSION: self.dispersion_slopes}
        parameters = self._problem.layout.family_parameters
        return {own.name: slopes[own.name](rows, eta, dispersion, order) for own, _ in parameters}

    def integrate(
        self,
        block: Block,
        eta: Array,
        dispersion: float,
        *,
        loadings: Array,
        nodes: Array,
        log_weights: Array,
    ) -> NodeSums:
        """Sums for a quadrature over the effects of the block's one grouping factor.

        At each of the `nodes`, by (node, effect), the predictor is eta + node @ `loadings`. A
        level's mass there is exp(its rows' log densities + `log_weights`), by (node, level).
        """
        (factor,), names = block.factors, self._problem.layout.family_values(self._problem.start)
        if (density := self.compiled_density(block, dispersion)) is not None:
            mass, scores, residual, slope = loops.integrate(
                density,
                eta,
                factor.matrix,
                factor.edges,
                loadings=loadings,
                nodes=nodes,
                log_weights=log_weights,
            )
            return NodeSums(mass, scores, residual, dict.fromkeys(names, slope))
        eta = eta + nodes @ loadings
        value, score = self.derivatives(block, eta, dispersion, 1)
        mass = np.exp(factor.sum(value) + log_weights)
        mass = np.where(mass > 0, mass, 0.0)  # a node outside the family's range holds none
        score = mass_weighted(score, factor.gather(mass))
        slopes = self.parameter_slopes(block, eta, dispersion, 0)
        family = {
            name: mass_weighted(factor.sum(own), mass).sum(0) for name, (own,) in slopes.items()
        }
        return NodeSums(mass, factor.transposed_dot(score), score.sum(0), family)

    def _density_slope(self, rows: Block | Rows, mean: Array, dispersion: float) -> list[Array]:
        def density(dispersion: Numeric) -> Numeric:
            return self._density(rows.y, mean, dispersion, rows.size)

        if self.family.dispersion_kind == "fixed":
            return [density(dispersion), np.zeros(1)]
        return derivatives(density, dispersion, 1, 0.01 * abs(dispersion) + 1e-12)

    def constant(self, dispersion: float) -> tuple[float, float]:
        """What `derivatives` leaves out, summed over all rows, and its slope in the dispersion."""
        if self.family.dispersion_kind == "fixed":
            return self._fixed_constant
        return self._constant(dispersion)

    @cached_property
    def _fixed_constant(self) -> tuple[float, float]:
        return self._constant(1.0)

    def _constant(self, dispersion: float) -> tuple[float, float]:
        rows, eta, mean = self._reference
        if self._density == self.family.log_density:
            known = self.family.kernel_constant(rows.y, self.link, dispersion, rows.size)
            if known is not None:
                return float(np.sum(known[0] * rows.weight)), float(np.sum(known[1] * rows.weight))
        kernel = self._shortcut(rows, eta, dispersion, 0)
        if kernel is None:
            return 0.0, 0.0
        value, slope = self._density_slope(rows, mean, dispersion)
        total = float(((value - kernel[0]) * rows.weight).sum())
        if self.family.dispersion_kind == "fixed":
            return total, 0.0
        counted = self.dispersion_slopes(rows, eta, dispersion, 0)[0]
        return total, float((slope * rows.weight - counted).sum())

    @cached_property
    def _reference(self) -> tuple[Rows, Array, Array]:
        """The distinct rows, each with a predictor at which to compare kernel and density."""
        whole = self._problem.whole
        rows = Rows(whole.y, whole.size, whole.weight)
        if np.ndim(whole.size) == 0 and self.family.is_linear(self.link):
            rows = Rows(np.zeros(1), whole.size, whole.total(1.0))
        elif np.ndim(whole.size) == 0 and self.family.discrete and whole.y.max() < 1e6:
            counts = whole.y.astype(np.intp)
            if (counts == whole.y).all():
                totals = np.bincount(counts, whole.weight if np.ndim(whole.weight) else None)
                values = np.flatnonzero(totals)
                rows = Rows(values.astype(float), whole.size, totals[values])
        mean = interior_mean(self.family, self.link, rows.y, rows.size, float(rows.y.mean()))
        return rows, self.link.link(mean), mean

    def expected(self, block: Block, eta: Array, dispersion: float) -> Expected:
        """What a working linear model needs of each row."""
        mean, slope = derivatives(self.link.inverse, eta, 1)
        low, high = self.family.mean_range
        margin = 1e-3 if self.walls else 1e-15
        inner = np.clip(mean, low + (margin if self.family.discrete else 1e-150), high - margin)
        variance, change = derivatives(
            lambda at: self.family.variance(inner, at, block.size), dispersion, 1, 1e-4
        )
        return Expected(mean, slope, variance, {DISPERSION: change / variance})


def _walls(family: Family, link: Link) -> list[tuple[float, float]]:
    """Where the link lets the mean leave the family's range, and which way is out.

    A row whose y lies on that edge has a density that keeps rising beyond it.
    """
    walls = []
    for edge in family.mean_range if family.includes_edges else ():
        if link.mean_range[0] < edge < link.mean_range[1]:
            at, inside = link.link(np.array([edge, np.clip(0.5, *family.mean_range)]))
            if np.isfinite(at):
                walls.append((float(at), float(np.sign(at - inside))))
    return walls

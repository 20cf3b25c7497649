"""Conformance checks of a covariance structure."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from .. import registry
from .._utils.base import Array
from ..covariances import Covariance, Parameter
from ..covariances.triangular import Triangular
from ..distributions import Normal
from ..engine import Factor, Laplace, maximize
from ..engine.posing.build import build_problem
from ..engine.posing.design import Design, Term
from ..families import Gaussian
from ..linalg.sites import Sites
from ..links import Identity
from .assertions import check_copies, check_parameter, close, frozen, require

_GROUPS, _REPEATS, _NOISE = 60, 2, 0.5


def check_covariance(covariance: str | Covariance, coordinates: Array | None = None) -> None:
    """Check a structure against itself, and a fit with it against dense algebra.

    Throughout its parameters' ranges the correlation must be a valid one, and agree with
    `correlation_slopes`, `is_markov` and `unconstrained`.

    Parameters
    ----------
    covariance : str or Covariance
    coordinates : array of shape (n_coordinates, n_sites), optional
        One group's distinct sites. By default they are a few whole numbers, unevenly spaced.

    Raises
    ------
    AssertionError
        Naming the first thing that is wrong.

    Examples
    --------
    >>> check_covariance("ar1")
    """
    own = registry.resolve("covariance", covariance)
    check_copies(own)
    require(own.contains(own), "contains must hold for the structure itself.")
    require(own.n_coordinates == 1 or not own.is_markov, "is_markov needs n_coordinates = 1.")
    places = np.array(_sites(own.n_coordinates) if coordinates is None else coordinates, float)
    places = frozen(places[:, np.lexsort(places[::-1])])
    own.check_coordinates(places)
    with np.errstate(all="ignore"):
        if isinstance(own, Triangular):  # it declares no correlation
            _check_fit(own, places, np.eye(places.shape[1]))
            return
        declared = own.parameters(places)
        _check_declarations(declared)
        for free, is_inside in _trials(declared):
            values = own.constrained(frozen(free))
            _check_matrix(own, places, values)
            if is_inside:
                close(
                    own.unconstrained(frozen(values)),
                    free,
                    1e-6,
                    "unconstrained must undo constrained",
                )
                _check_slopes(own, places, values)
        start = own.constrained(frozen([parameter.start for parameter in declared]))
        _check_fit(own, places, _matrix(own, places, start))


def _sites(count: int) -> Array:
    if not count:
        return np.arange(4.0)[None]
    times = np.array([0.0, 1.0, 2.0, 4.0, 5.0, 8.0, 9.0])
    return np.array([np.roll(times, 3 * axis) for axis in range(count)])


def _check_declarations(declared: list[Parameter]) -> None:
    require(len({own.name for own in declared}) == len(declared), "Parameters need distinct names.")
    for parameter in declared:
        check_parameter(parameter)


def _trials(declared: list[Parameter]) -> Iterator[tuple[Array, bool]]:
    """Values, and whether they are inside the ranges: the starts, and each moved to both sides."""
    start = np.array([own.start for own in declared], float)
    yield start, True
    for index, own in enumerate(declared):
        is_own = np.arange(len(start)) == index
        for end, side in ((own.lowest, -1), (own.highest, 1)):
            gap = 0.9 * (end - own.start) if np.isfinite(end) else 5 * side * (abs(own.start) or 1)
            yield start + gap * is_own, True
        if own.simplest is not None:
            yield np.where(is_own, own.simplest, start), False


def _matrix(own: Covariance, places: Array, values: Array) -> Array:
    return np.asarray(own.correlation(places[:, :, None], places[:, None], *values))


def _check_matrix(own: Covariance, places: Array, values: Array) -> None:
    matrix, count, at = _matrix(own, places, values), places.shape[1], f"at the parameters {values}"
    require(
        matrix.shape == (count, count), "correlation must broadcast a and b after their first axis."
    )
    require(np.isfinite(matrix), f"correlation must be finite {at}.")
    close(matrix.diagonal(), 1, 1e-10, f"correlation must be 1 between a site and itself {at}")
    close(matrix, matrix.T, 1e-10, f"correlation must be symmetric {at}")
    require(
        np.linalg.eigvalsh(matrix)[0] > -1e-11, f"correlation must be positive semi-definite {at}."
    )
    steps = own.correlation(places[:, :-1], places[:, 1:], *values)
    close(steps, matrix.diagonal(1), 1e-10, "correlation must treat each pair by itself")
    if own.is_markov:
        close(np.cumprod(steps), matrix[0, 1:], 1e-9, "Under is_markov, correlations must multiply")


def _check_slopes(own: Covariance, places: Array, values: Array) -> None:
    slopes = own.correlation_slopes(places[:, :, None], places[:, None], *values)
    if slopes is None:
        return
    require(len(slopes) == len(values), "correlation_slopes must give one for each parameter.")
    for slope, step in zip(slopes, np.diag(1e-6 * (np.abs(values) + 1e-3)), strict=True):
        rise = _matrix(own, places, values + step) - _matrix(own, places, values - step)
        close(slope, rise / (2 * step.sum()), 1e-5, "correlation_slopes must be the derivatives")


def _check_fit(own: Covariance, places: Array, truth: Array) -> None:
    """A linear model, whose likelihood is one normal density for each group."""
    count, rng = places.shape[1], np.random.default_rng(0)
    site = np.arange(count).repeat(_REPEATS)

    def law(mean: float, effects: Array, noise: float) -> stats.rv_continuous:
        total = effects[np.ix_(site, site)] + noise * np.eye(len(site))
        return stats.multivariate_normal(np.full(len(site), mean), total)

    y = law(1.0, truth, _NOISE).rvs(_GROUPS, rng)
    groups, sites = np.arange(_GROUPS).repeat(len(site)), np.tile(site, _GROUPS)
    if own.n_coordinates:
        levels = Sites(np.arange(_GROUPS).repeat(count), np.tile(places, _GROUPS), own.is_markov)
        factor = Factor(groups * count + sites, _GROUPS * count, [None], sites=levels)
    else:
        factor = Factor(groups, _GROUPS, [1.0 * (sites == at) for at in range(count)])
    term = Term(0, 0, factor.n_effects, own)
    design = Design([None], [factor], [term], y.ravel(), 1.0, 1.0, 0.0)
    problem = build_problem(design, Gaussian(), Identity(), [Normal()] * len(term.parts))
    optimum, layout = maximize(Laplace(problem)), problem.layout
    require(optimum.converged, f"A fit must converge on easy data. {optimum.advice}")
    values, effects = layout.values(optimum.point.x), np.zeros((term.size, term.size))
    for (_, a, b), place in layout.components.items():
        effects[a, b] = effects[b, a] = values[place]
    if layout.structures:
        deviations = np.sqrt(effects.diagonal())
        effects = np.outer(deviations, deviations) * _matrix(
            own, places, values[list(layout.own_parameters)]
        )
    wanted = law(values[0], effects, values[-1]).logpdf(y).sum()
    close(optimum.point.value, wanted, 1e-8, "A fit's likelihood must be that of dense algebra")
    require(
        wanted > law(1.0, truth, _NOISE).logpdf(y).sum(), "A fit must be likelier than the truth."
    )

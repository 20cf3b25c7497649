"""Conformance checks of a family."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate

from .. import kernels, registry
from .._utils.base import Array
from ..calculus.taylor import derivatives
from ..engine.posing.means import estimated
from ..estimators import GLMMRegressor
from ..families import Family
from ..kernels import rows as loops
from ..links import Link
from .assertions import (
    check_copies,
    check_parameter,
    check_recovery,
    close,
    frozen,
    quiet_fit,
    require,
)
from .cases import Row, at_start, simulate, typical_row

_DRAWS = 100_000


class _Law(NamedTuple):
    """A family's arguments after y."""

    mean: Array
    dispersion: float
    size: float


def check_family(family: str | Family) -> None:
    """Check a family against itself, and on data that it simulates.

    At several means, dispersions, sizes and further parameters, the density must sum or integrate
    to 1 and have the stated mean and variance, and `deviance`, `cdf` and `sample` must agree with
    it. So must the shortcuts under every link, and each declared attribute. A fit must recover the
    truth.

    Parameters
    ----------
    family : str or Family

    Raises
    ------
    AssertionError
        Naming the first thing that is wrong.

    Examples
    --------
    >>> check_family("poisson")
    """
    own = registry.resolve("family", family)
    link = registry.resolve("link", own.default_link)
    check_copies(own)
    _check_declarations(own, link)
    row = typical_row(own, link)
    for member in _members(own):
        _check_laws(member, _laws(member, link, row))
    if own.defines("sample"):
        case = simulate(own, link, 150, 10, 0)
        method = "la1" if own.has_likelihood else "pql"
        fit = quiet_fit(GLMMRegressor(case.formula, family=own, method=method), case.data)
        check_recovery(fit, case.truth, row.unit)


def _members(family: Family) -> Iterator[Family]:
    """The family at its parameters' starts; then each at another value, and at its simplest."""
    yield (first := at_start(family))
    for name, lowest, highest, start, simplest in estimated(family):
        yield first.given(
            **{name: start + 0.4 * min(highest - start, start - lowest, abs(start) + 1)}
        )
        if simplest is not None:
            yield first.given(**{name: simplest})


def _check_laws(family: Family, laws: list[_Law]) -> None:
    with np.errstate(all="ignore"):
        _check_arguments_matter(family, laws)
        for law in laws if family.defines("sample") else ():
            _check_support(family, law)
        for law in laws:
            if family.has_likelihood:
                _check_density(family, law)
            if family.defines("sample"):
                _check_sampler(family, law)
            _check_deviance(family, law)
        for entry, law in product(registry.entries("link"), laws):
            _check_shortcuts(family, entry.component(), law)
        _check_arrays(family, laws)


def _check_declarations(family: Family, link: Link) -> None:
    require(
        family.dispersion_kind in ("fixed", "scale", "shape"),
        "dispersion_kind must be 'fixed', 'scale' or 'shape'.",
    )
    low, high = family.mean_range
    require(
        max(low, link.mean_range[0]) < min(high, link.mean_range[1]),
        "mean_range must be (lowest, highest), and default_link must reach it.",
    )
    require(not family.discrete or low > -np.inf, "A discrete family needs a mean_range from 0 up.")
    require(
        not family.takes_trials or (low, high) == (0, 1),
        "With takes_trials, y is a proportion, so mean_range must be (0, 1).",
    )
    lowest, highest = family.dispersion_range(np.full(1, np.clip(1.0, low, high)), 8.0)
    require(-np.inf < lowest < highest, "dispersion_range must be (finite lowest, highest).")
    for parameter in family.further_parameters:
        require(
            parameter.name not in ("mean", "dispersion", "zero", "thresholds", "fixed"),
            f"The name {parameter.name!r} is taken.",
        )
        check_parameter(parameter)


def _laws(family: Family, link: Link, row: Row) -> list[_Law]:
    """The typical law; then another mean, another dispersion, and another size if it has one."""
    mean, small = (
        frozen(link.inverse(np.full(1, row.eta + shift * row.unit))) for shift in (0, -1)
    )
    laws = [_Law(mean, row.dispersion, row.size), _Law(small, row.dispersion, row.size)]
    if family.dispersion_kind != "fixed":
        lowest = (
            family.dispersion_range(mean, row.size)[0] if family.dispersion_kind == "shape" else 0
        )
        laws.append(_Law(mean, (row.dispersion + max(lowest, 0)) / 2, row.size))
    try:
        family.check_rows(*((3 * row.size, 1.0) if family.takes_trials else (1.0, 3.0)))
    except ValueError:
        return laws
    return [*laws, _Law(mean, row.dispersion, 3 * row.size)]


def _check_arguments_matter(family: Family, laws: list[_Law]) -> None:
    mean, dispersion, size = typical = laws[0]
    variance = family.variance(*typical)
    require(variance > 0, "variance must be positive inside mean_range.")
    require(
        laws[-1].size == size or family.variance(*laws[-1]) < variance,
        "variance must fall with size, the trials times weights(); or check_rows must refuse them.",
    )
    if family.dispersion_kind == "scale":
        doubled = family.variance(mean, 2 * dispersion, size)
        close(
            doubled,
            2 * variance,
            1e-9,
            "With dispersion_kind = 'scale', it must multiply the variance",
        )
    elif family.dispersion_kind == "shape":
        lowest, highest = family.dispersion_range(mean, size)
        for at in (
            max(lowest, 0) + 1e-3,
            highest - 1e-3 if highest < np.inf else 3 * max(lowest, 1),
        ):
            y = np.rint(mean * size) / size if family.discrete else mean
            density = family.log_density(y, mean, at, size) if family.has_likelihood else 0.0
            require(
                np.isfinite(density) & (family.variance(mean, at, size) > 0),
                f"The family must be valid throughout dispersion_range, and at {at:g} it is not.",
            )


def _draws(family: Family, law: _Law, count: int = _DRAWS, seed: int = 0) -> Array:
    means = frozen(np.repeat(law.mean, count))
    return family.sample(means, law.dispersion, law.size, np.random.default_rng(seed))


def _check_support(family: Family, law: _Law) -> None:
    draws, (low, high) = _draws(family, law), family.mean_range
    require((draws >= low) & (draws <= high), "sample must stay within mean_range.")
    require(
        family.includes_edges or not np.isin(draws, (low, high)).any(),
        "sample gives values on the edge of mean_range, which a fit refuses: set includes_edges.",
    )
    is_whole = np.allclose(draws * law.size, np.rint(draws * law.size), rtol=0, atol=1e-7)
    require(family.discrete or not is_whole, "sample gives whole counts: set discrete = True.")
    require(
        is_whole or not (family.discrete and family.has_likelihood),
        "With discrete = True, sample must give counts divided by size.",
    )


def _expectation(family: Family, law: _Law, function: Callable[[Any], Any], top: float) -> float:
    """The integral of `function` against the density, up to `top`."""

    def integrand(y: Any) -> Array:
        y = frozen(np.atleast_1d(y))
        return function(y) * np.exp(family.log_density(y, *law))

    if family.discrete:
        counts = np.arange(int(min(top * law.size + 1e-7, 2000)) + 1) / law.size
        is_inside = family.includes_edges | ~np.isin(counts, family.mean_range)
        return float(integrand(counts[is_inside & (counts >= family.mean_range[0])]).sum())
    middle = min(top, law.mean[0])
    pieces = (family.mean_range[0], middle), (middle, top)
    total = sum(
        integrate.quad(lambda y: integrand(y)[0], *piece, full_output=1)[0] for piece in pieces
    )
    return total + (integrand(0.0)[0] if family.has_zeros and _has_atom(family, law) else 0.0)


def _has_atom(family: Family, law: _Law) -> bool:
    """Whether a continuous family's log density at zero is a log probability."""
    if family.defines("sample"):
        return not _draws(family, _Law(law.mean / 1e4, *law[1:]), 100).all()
    return family.defines("cdf") or not family.is_simple


def _landmarks(family: Family, law: _Law) -> Array:
    """Responses below, at and above the mean."""
    low, high = family.mean_range
    y = law.mean + np.sqrt(family.variance(*law)) * np.array([-1.0, 0.0, 1.5])
    y = np.clip(y, (law.mean + low) / 2, (law.mean + high) / 2)
    if not family.discrete:
        return frozen(y)
    y = np.rint(y * law.size) / law.size
    return frozen(np.append(y, low) if family.includes_edges else np.maximum(y, low + 1 / law.size))


def _check_density(family: Family, law: _Law) -> None:
    where = f" (mean {law.mean[0]:g}, dispersion {law.dispersion:g}, size {law.size:g})"
    mean = family.response_mean(*law)
    hint = "; counts need discrete = True, and zeros includes_edges = True"
    moments: list[tuple[Callable[[Any], Any], Any, str]] = [
        (np.ones_like, 1, f"log_density must sum or integrate to 1{hint}"),
        (lambda y: y, mean, "log_density must have the given mean, or else response_mean"),
        (lambda y: (y - mean) ** 2, family.variance(*law), "variance must be log_density's"),
    ]
    for function, wanted, message in moments:
        close(
            _expectation(family, law, function, family.mean_range[1]), wanted, 1e-6, message + where
        )
    if family.defines("cdf"):
        y = _landmarks(family, law)
        y = np.append(y, -1 / law.size) if family.discrete else y  # as quantile residuals ask
        wanted = [
            _expectation(family, law, np.ones_like, top) if top >= family.mean_range[0] else 0
            for top in y
        ]
        close(family.cdf(y, *law), wanted, 1e-6, "cdf must accumulate log_density" + where)


def _check_sampler(family: Family, law: _Law) -> None:
    first, again, other = (_draws(family, law, 100, seed) for seed in (1, 1, 2))
    require(
        (first == again).all() and (first != other).any(),
        "sample must draw from the rng that it is given, and from nothing else.",
    )
    draws, mean = _draws(family, law), family.response_mean(*law)
    statistics = [
        (draws, mean, "mean"),
        ((draws - mean) ** 2, family.variance(*law), "variance"),
    ]
    for y in _landmarks(family, law) if family.has_likelihood else ():
        statistics.append((draws <= y + 1e-9, _expectation(family, law, np.ones_like, y), "shape"))
    for values, wanted, name in statistics:
        require(
            abs(values.mean() - wanted) < 5 * values.std() / _DRAWS**0.5 + 1e-4 * (name == "shape"),
            f"sample must have the stated {name}, also at size {law.size:g}.",
        )


def _check_deviance(family: Family, law: _Law) -> None:
    y, (mean, dispersion, size) = _landmarks(family, law), law
    mean = frozen(np.repeat(mean, len(y)))
    slope = derivatives(lambda at: family.deviance(y, at, dispersion, size), mean, 1, 1e-3)[1]
    wanted = -2 * (y - mean) / family.variance(mean, dispersion, size)
    if family.defines("response_mean"):
        require(slope * wanted >= -1e-12, "deviance must fall as the mean nears y.")
    else:
        close(slope, wanted, 1e-5, "deviance must have the slope -2 (y - mean) / variance")
    close(family.deviance(mean, mean, dispersion, size), 0, 1e-9, "deviance must be 0 at mean = y")
    if family.defines("observed_variance"):
        require(
            family.observed_variance(y, dispersion, size) > 0, "observed_variance must be positive."
        )
    if family.exponential and family.has_likelihood:
        totals = [
            family.log_density(y, at, dispersion, size)
            + family.deviance(y, at, dispersion, size) / 2
            for at in (mean, 0.9 * mean)
        ]
        close(
            totals[0],
            totals[1],
            1e-7,
            "With exponential = True, log_density + deviance / 2 must be free of the mean",
        )


def _check_shortcuts(family: Family, link: Link, law: _Law) -> None:
    if not link.mean_range[0] < 0.8 * law.mean[0] < law.mean[0] < link.mean_range[1]:
        return
    (_, dispersion, size), y = law, _landmarks(family, law)
    eta = frozen(link.link(np.outer([1.0, 0.8], np.repeat(law.mean, len(y)))))

    def density(at: Any) -> Any:
        if family.has_likelihood:
            return family.log_density(y, link.inverse(at), dispersion, size)
        return -0.5 * family.deviance(y, link.inverse(at), dispersion, size)

    wanted = derivatives(density, eta, 5, 0.02 if link.unitless else 0.005 * np.abs(eta))
    if family.canonical_link == link.name:
        close(
            wanted[2],
            wanted[2][:, :1],
            1e-5,
            "Under canonical_link the curvature must be free of y",
        )
    if family.is_location:
        moved = family.log_density(y + 1, link.inverse(eta) + 1, dispersion, size)
        close(moved, wanted[0], 1e-9, "With is_location = True, only y - mean may matter")
    if family.is_linear(link):
        normal = -0.5 * ((y - eta) ** 2 * size / dispersion + np.log(2 * np.pi * dispersion / size))
        close(wanted[0], normal, 1e-9, "is_linear must hold only for a normal law about eta")
    if (kernel := family.kernel(y, eta, link, dispersion, size, 5)) is None:
        return
    under = f" under link={link.label!r}"
    changes = (np.diff(values[0], axis=0) for values in (kernel, wanted))
    close(
        next(changes),
        next(changes),
        1e-7,
        "kernel must be log_density, but for a constant," + under,
    )
    close(kernel[1:], wanted[1:], 1e-4, "kernel must give the derivatives of log_density" + under)
    if (slopes := family.kernel_slopes(y, eta, link, dispersion, size, 2)) is not None:
        above, below = (
            np.array(family.kernel(y, eta, link, dispersion * f, size, 2)) for f in (1.0001, 0.9999)
        )
        change = (above - below) / (2e-4 * dispersion)
        close(slopes, change, 1e-5, "kernel_slopes must differentiate kernel" + under)
    _check_kernel_shortcuts(family, link, law, y, eta[0])


def _check_kernel_shortcuts(family: Family, link: Link, law: _Law, y: Array, eta: Array) -> None:
    (_, dispersion, size), under = law, f" under link={link.label!r}"

    def terms(at: float) -> Any:
        return family.kernel(y, eta, link, at, size, 4)

    def constant(at: float) -> Array:
        return family.log_density(y, link.inverse(eta), at, size) - terms(at)[0]

    known = family.kernel_constant(y, link, dispersion, size) if family.has_likelihood else None
    if known is not None:
        slope = (constant(1.0001 * dispersion) - constant(0.9999 * dispersion)) / (
            2e-4 * dispersion
        )
        message = "kernel_constant must be log_density less kernel, and its slope," + under
        close(known, [constant(dispersion), slope], 1e-5, message)
    if (name := family.compiled_density(link, dispersion)) is not None:
        require(name in loops.DENSITIES, f"compiled_density must be one of {loops.DENSITIES}")
        if kernels.loops:
            compiled = loops.terms(loops.Density(name, np.array(y), size, dispersion), eta, 4)
            close(compiled, terms(dispersion), 1e-9, "compiled_density must equal kernel" + under)


def _check_arrays(family: Family, laws: list[_Law]) -> None:
    """The engine gives each row its own mean and size, and means with leading axes."""
    dispersion, laws = (
        laws[0].dispersion,
        [law for law in laws if law.dispersion == laws[0].dispersion],
    )
    y = frozen([_landmarks(family, law)[1] for law in laws])
    mean, size = frozen([[law.mean[0] for law in laws]] * 2), frozen([law.size for law in laws])
    for name in filter(family.defines, ("log_density", "deviance", "cdf")):
        function = getattr(family, name)
        wanted = [function(y[i, None], *law)[0] for i, law in enumerate(laws)]
        close(
            function(y, mean, dispersion, size),
            [wanted] * 2,
            1e-9,
            f"{name} must broadcast its arguments",
        )
    if family.defines("sample"):
        draws = family.sample(
            frozen(np.tile(mean, (5000, 1))), dispersion, size, np.random.default_rng(0)
        )
        require(np.shape(draws) == (10_000, len(laws)), "sample must give one draw for each mean.")
        spread = np.sqrt(family.variance(mean[0], dispersion, size))
        require(
            (
                np.abs(draws.mean(0) - family.response_mean(mean[0], dispersion, size))
                < 0.05 * spread
            )
            & (np.abs(np.log(draws.std(0) / spread)) < 0.2),
            "sample must use each row's own mean and size.",
        )

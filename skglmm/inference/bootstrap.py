"""The parametric bootstrap: simulate with fresh effects, refit from the estimates."""

from dataclasses import replace

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

from .._utils.base import Array
from .._utils.progress import Progress
from .._utils.threads import numerical_work
from ..engine import Factor
from ..engine.posing.block import rows_of
from ..engine.posing.design import Design
from ..formula.spec import Spec
from ..model.fitting import Prepared, pose
from ..model.prediction import Prediction
from ..model.settings import Settings
from .refit import Training
from .repeats import draw_repeats
from .simulation import Simulator

_WAVES = 20


def bootstrap(
    training: Training, count: int, n_jobs: int | None, rng: np.random.Generator, verbose: int
) -> tuple[Array, list[str]]:
    """The estimates of the refits that converged, and why each of the others did not."""
    design = training.prepared.design
    with numerical_work():
        simulator = Simulator.of(Prediction(training.model, training.table, "marginal", "marginal"))
    if np.any(design.weight != np.rint(design.weight)):
        raise ValueError(
            "The bootstrap simulates each repeat of a row, so sample_weight must hold whole "
            "numbers."
        )
    # One seed for each refit, so that the result does not depend on how they are shared out.
    seeds, results = rng.integers(2**63, size=count), []
    with Parallel(n_jobs=n_jobs) as parallel, Progress("bootstrap", count, verbose) as bar:
        for wave in np.array_split(seeds, min(_WAVES, count)):
            shares = np.array_split(wave, min(effective_n_jobs(n_jobs), len(wave)))
            done = parallel(
                delayed(_refits)(training.settings, training.prepared.spec, design, simulator, s)
                for s in shares
            )
            results += [result for share in done for result in share]
            failed = sum(isinstance(result, str) for result in results)
            bar.advance(len(wave), f"refits, {failed} failed")
    estimates = [result for result in results if not isinstance(result, str)]
    return np.array(estimates), [result for result in results if isinstance(result, str)]


def _simulated(design: Design, simulator: Simulator, rng: np.random.Generator) -> Design:
    if not np.ndim(design.weight):
        return replace(design, y=simulator.draw(1, rng)[0])
    size, repeats = np.broadcast_to(design.size, design.y.shape), design.weight.astype(np.int64)
    rows, y, weight = draw_repeats(simulator.model, simulator.means(1, rng)[0], size, repeats, rng)
    return Design(
        columns=[rows_of(column, rows) for column in design.columns],
        factors=[
            Factor(f.codes[rows], f.n_levels, [rows_of(c, rows) for c in f.columns])
            for f in design.factors
        ],
        terms=design.terms,
        y=y,
        size=rows_of(design.size, rows),
        weight=weight if (weight != 1).any() else 1.0,
        offset=rows_of(design.offset, rows),
    )


def _refits(
    settings: Settings, spec: Spec, design: Design, simulator: Simulator, seeds: Array
) -> list[Array | str]:
    results: list[Array | str] = []
    with numerical_work():
        for seed in seeds:
            rng = np.random.default_rng(seed)
            simulated = _simulated(design, simulator, rng)
            try:
                prepared = Prepared(spec, simulated, pose(settings, spec, simulated, rng), [])
                prepared.start_from(simulator.model, continues=False)
                fit = settings.method.fit(prepared.problem)
                results.append(
                    prepared.problem.layout.values(fit.parameters)
                    if fit.converged
                    else fit.advice or "It did not converge."
                )
            except (ValueError, ArithmeticError) as error:
                results.append(str(error))
    return results

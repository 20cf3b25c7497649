"""A smaller problem with the same parameters, made of some of the groups."""

from dataclasses import replace

import numpy as np

from ...linalg.design import Factor
from .block import rows_of
from .problem import Problem

_LEAST_GROUPS = 200


def sampling_stride(problem: Problem, rows: int) -> int:
    """The stride that leaves at least about this many rows, and enough groups."""
    starts = problem.component_starts
    return 0 if starts is None else min(len(problem.whole.y) // rows, len(starts) // _LEAST_GROUPS)


def sample_components(problem: Problem, stride: int) -> Problem | None:
    """One of every `stride` connected components, which are in order of size.

    None if it misrepresents a column, such as that of a rare level.
    """
    whole, starts = problem.whole, problem.component_starts
    assert starts is not None
    count = len(starts) // stride
    chosen = np.arange(count) * stride + np.random.default_rng(0).integers(stride, size=count)
    sizes = np.diff(starts, append=len(whole.y))[chosen]
    firsts = sizes.cumsum() - sizes
    rows = np.arange(sizes.sum()) + np.repeat(starts[chosen] - firsts, sizes)
    x, weight = whole.x.take(rows, 1), rows_of(whole.weight, rows)
    # Over all rows, each column has a mean square of one.
    squares = (x * x * weight).sum(1) * stride / problem.total_weight
    if not ((squares > 0.5) & (squares < 2)).all():
        return None
    factors = []
    for index, factor in enumerate(whole.factors):
        levels, codes = np.unique(factor.codes[rows], return_inverse=True)
        columns = [rows_of(column, rows) for column in factor.columns]
        factors.append(Factor(codes, len(levels), columns, is_sorted=index == 0))
    by_row = {name: rows_of(getattr(whole, name), rows) for name in ("y", "size", "offset")}
    block = replace(whole, x=x, weight=weight, factors=factors, **by_row)
    total = block.total(1.0)
    return replace(problem, whole=block, component_starts=firsts, total_weight=total)

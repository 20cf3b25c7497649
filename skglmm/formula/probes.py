"""Made-up rows on which fitted formulas can be compared, since a model keeps none of its own.

A column's domain is what is remembered for that: its distinct values, or quantiles between which
it is continuous. Only a column inside an expression needs one.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from .._utils import limits
from .._utils.base import Array
from ..tables.levels import Levels
from ..tables.table import Table
from .variables import Variable

_SAMPLE, _QUANTILES, _DISTINCT = 1000, 33, 200
_ANY_NUMBERS = np.array([[-100.0, -10.0, -1.0, 0.1, 0.9, 10.0, 100.0]])


def learn_domains(variables: Iterable[Variable], table: Table) -> dict[str, Array]:
    """Labels, or a row of quantiles, for each column that an expression reads."""
    domains = {}
    computed = (v for v in variables if not (v.is_column or v.relabelled_column))
    for name in dict.fromkeys(name for variable in computed for name in variable.column_names):
        column = table[name]
        if not column.is_numeric:
            domains[name] = Levels.fit(column)[0].values[: limits.FIXED_FACTOR_LEVELS]
            continue
        values = column.numbers()
        ends = values.min(), values.max()
        distinct = np.unique(np.append(values[:: -(-len(values) // _SAMPLE)], ends))
        is_discrete = len(distinct) < min(_DISTINCT, len(values) / 2)
        places = np.linspace(0, len(distinct) - 1, _QUANTILES)
        quantiles = np.interp(places, np.arange(len(distinct)), distinct)
        domains[name] = distinct if is_discrete else quantiles[None]
    return domains


def probe_table(
    variables: Sequence[Variable], domains: Mapping[str, Array], n_rows: int, allows_negative: bool
) -> Table:
    """Seeded rows whose columns are independent, with each factor at its known levels."""
    domains = dict(domains)
    for variable in variables:
        if (name := variable.relabelled_column) is not None:
            domains[name] = variable.known.values
        elif variable.is_column and variable.trait == "boolean":
            domains[variable.name] = np.array([False, True])
    rng, columns = np.random.default_rng(0), {}
    for name in sorted({name for variable in variables for name in variable.column_names}):
        domain = domains.get(name, _ANY_NUMBERS if allows_negative else _ANY_NUMBERS[:, 3:])
        if domain.ndim == 1:
            columns[name] = rng.choice(domain, n_rows)
        else:
            places = np.linspace(0, 1, domain.size)
            columns[name] = np.interp(rng.random(n_rows), places, domain[0])
    return Table(pd.DataFrame(columns or {"x0": np.zeros(n_rows)}))

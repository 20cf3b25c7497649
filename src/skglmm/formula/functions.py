"""The functions that a formula may call."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from scipy import special

from .. import _limits

_UFUNCS = {name: f for name, f in vars(np).items() if isinstance(f, np.ufunc)}
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: f for name, f in _UFUNCS.items() if f.nout == 1 and not f.signature},
    "I": lambda x: x, "as.numeric": lambda x: x, "clip": np.clip, "where": np.where,
    "ifelse": np.where, "round": lambda x, digits=0: np.round(x, int(digits)), "ceiling": np.ceil,
    "pmin": np.minimum, "pmax": np.maximum, "qlogis": special.logit, "plogis": special.expit,
    "log": lambda x, base=np.e: np.log(x) / np.log(base),
}  # fmt: skip
# Computed at fit and remembered, so that a prediction does not depend on the other rows.
SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": np.mean, "median": np.median, "min": np.min, "max": np.max, "sum": np.sum,
    "sd": lambda x: np.std(x, ddof=1), "std": lambda x: np.std(x, ddof=1),
    "var": lambda x: np.var(x, ddof=1),
}  # fmt: skip
STATEFUL = {
    name: TRANSFORMS[name] for name in ("scale", "center", "standardize", "poly", "bs", "cr", "cc")
}
CONTRASTS = {
    **{
        f"contr.{name}": getattr(TRANSFORMS["contr"], name)
        for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")
    },
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
}
FACTORS = ("C", "factor", "as.factor")
FUNCTIONS = {*ELEMENTWISE, *SUMMARIES, *STATEFUL, *CONTRASTS, *FACTORS, "c", "Q"}


def transform(
    name: str, arguments: list[Any], options: dict[str, Any], state: dict[str, Any]
) -> Any:
    """Apply one of formulaic's stateful transforms."""
    if name in ("poly", "bs", "cr", "cc"):
        sizes = [*arguments[1:2], options.get("df"), options.get("degree")]
        if any(np.ndim(size) == 0 and size and size > _limits.BASIS_COLUMNS for size in sizes):
            raise ValueError(f"the limit is {_limits.BASIS_COLUMNS} basis columns.")
    if name == "bs":
        options.setdefault("extrapolation", "extend")  # a fold's test rows may lie outside
    result = STATEFUL[name](
        np.array(arguments[0], dtype=float), *arguments[1:], **options, _state=state
    )
    metadata = getattr(result, "__formulaic_metadata__", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, Mapping):
        return dict(result)
    if np.ndim(result) == 2:
        names = getattr(metadata, "column_names", None) or range(1, result.shape[1] + 1)
        return dict(zip(names, np.ascontiguousarray(result.T), strict=True))
    return np.asarray(result)

"""Contrasts by R's arguments or formulaic's, and the coding that they give a factor's levels."""

from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from ..._utils.base import Array
from ..._utils.suggest import listing
from ...tables.levels import Levels
from ..values import Contrast, flag, floats, listed, whole


def _count(n: Any) -> int | None:
    return None if n is None else whole("n", n, 2)


def _reference(kind: str) -> Callable[..., Contrast]:
    def contrast(n: Any = None, base: Any = None, *, reference: Any = None) -> Contrast:
        """Alone, an argument is the reference's label. In R's (3, base=2), it is a position."""
        if n is not None and base is not None and reference is None:
            return Contrast(kind, n_levels=_count(n), base_position=whole("base", base))
        given = [value for value in (n, base, reference) if value is not None]
        labels = [label for value in given for label in listed("base", value)]
        if len(labels) > 1:
            raise ValueError("a factor has one reference level.")
        return Contrast(kind, base=labels[0] if labels else None)

    return contrast


def _sum(n: Any = None) -> Contrast:
    return Contrast("sum", n_levels=_count(n))


def _helmert(n: Any = None, scale: Any = False, *, reverse: Any = True) -> Contrast:
    if isinstance(n, bool):
        n, reverse = None, n
    options = ("reverse", flag("reverse", reverse)), ("scale", flag("scale", scale))
    return Contrast("helmert", options, _count(n))


def _diff(n: Any = None, *, backward: Any = True) -> Contrast:
    if isinstance(n, bool):
        n, backward = None, n
    return Contrast("diff", (("backward", flag("backward", backward)),), _count(n))


def _poly(n: Any = None, scores: Any = None) -> Contrast:
    if isinstance(n, list):
        n, scores = None, n
    if scores is not None and len(set(scores := floats(listed("scores", scores)))) < len(scores):
        raise ValueError("the argument scores must hold distinct numbers.")
    return Contrast("poly", (("scores", None if scores is None else scores.tolist()),), _count(n))


def coding_of(contrast: Contrast, levels: Levels, source: str) -> tuple[Array, list[str]]:
    """The coding by (level, contrast), and each contrast's suffix."""
    labels, options = levels.labels(), dict(contrast.options)
    if len(labels) == 1:  # a column of zeros, to be reported as aliased
        return np.zeros((1, 1)), [f"[T.{labels[0]}]"]
    if contrast.n_levels not in (None, len(labels)):
        raise ValueError(
            f"The contrasts in '{source}' are for {contrast.n_levels} levels, but it has "
            f"{len(labels)}. Leave the number out."
        )
    if contrast.base_position is not None:
        base, code = contrast.base_position, contrast.base_position - 1
    else:
        base, code = contrast.base, -1 if contrast.base is None else levels.code(contrast.base)
    if 0 <= code < len(labels):
        options["base"] = labels[code]
    elif base not in (None, len(labels)):  # which is R's contr.treatment(3)
        raise ValueError(
            f"The reference level {base!r} of '{source}' is not among {listing(labels)}."
        )
    coder = getattr(TRANSFORMS["contr"], contrast.kind)(**options)
    pattern, names = coder.get_factor_format(labels), coder.get_coding_column_names(labels)
    suffixes = [pattern.format(name="", field=name) for name in names]
    return np.array(coder.get_coding_matrix(labels), dtype=float), suffixes


CONTRASTS: dict[str, Callable[..., Contrast]] = {
    **dict.fromkeys(["contr.treatment", "Treatment"], _reference("treatment")),
    "contr.SAS": _reference("SAS"),
    **dict.fromkeys(["contr.sum", "Sum"], _sum),
    **dict.fromkeys(["contr.helmert", "Helmert"], _helmert),
    **dict.fromkeys(["contr.diff", "contr.sdif", "Diff"], _diff),
    **dict.fromkeys(["contr.poly", "Poly"], _poly),
}

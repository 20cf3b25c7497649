"""Finds the terms that R's model.matrix turns into another model than ours.

A coding spans a set of parts. A part is a product of numeric variables and of factors' contrasts,
and a factor's indicators span both the part with its contrasts and the part without it.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

from ..exceptions import DataWarning
from .terms import Product
from .variables import Variable

_Parts = dict[frozenset[str], Product]  # each with the first term that spans it


def r_doubts(
    products: Sequence[Product], variables: Mapping[str, Variable], correlated: bool = True
) -> list[Warning]:
    used = {source: variables[source] for product in products for source in product}
    factors = {source for source, variable in used.items() if variable.levels is not None}
    booleans = {source for source, variable in used.items() if variable.trait == "boolean"}
    messages = [
        f"{variable.name!r} is ordered, and is coded against its first level. R codes it by "
        "polynomials, which under '||' is another model: for that one, write "
        f"C({source}, contr.poly)."
        for source, variable in used.items()
        if variable.trait == "ordered" and not correlated
    ]
    if (factors or booleans) and not (() in products and max(map(len, products)) == 1):
        ours = _parts((product, factors.intersection(product)) for product in products)
        theirs = _parts(_indicators_in_r(products, factors | booleans, list(used)))
        if extra := [theirs[part] for part in theirs if part not in ours]:
            source = next(source for source in extra[0] if source in booleans)
            messages.append(
                f"In the term '{':'.join(extra[0])}', the boolean {source} is a number, 0 or 1. R "
                "gives a column to FALSE too, which is another model: for that one, write "
                f"C({source})."
            )
        elif lacking := [part for part in ours if part not in theirs]:
            term = ours[lacking[0]]
            margin = ":".join(source for source in term if source in lacking[0]) or "1"
            messages.append(
                f"The term '{':'.join(term)}' has a column for every level here, so it contains "
                f"'{margin}'. R leaves a level out, which is another model: for that one, write "
                f"the factor as dummy(…). Add '{margin}' to get the same model in both."
            )
    return [DataWarning(message) for message in messages]


def _parts(codings: Iterable[tuple[Product, set[str]]]) -> _Parts:
    """What terms span, given the factors that enter each by their indicators."""
    parts: _Parts = {}
    for product, indicators in codings:
        for count in range(len(indicators) + 1):
            for dropped in combinations(sorted(indicators), count):
                parts.setdefault(frozenset(product).difference(dropped), product)
    return parts


def _indicators_in_r(
    products: Sequence[Product], factors: set[str], order: list[str]
) -> list[tuple[Product, set[str]]]:
    """R takes contrasts if an earlier term holds the rest of this one, whatever else it holds."""
    codings: list[tuple[Product, set[str]]] = []
    holders: dict[str, set[int]] = {source: set() for source in order}
    for index, product in enumerate(products):
        indicators = {
            factor
            for factor in factors.intersection(product)
            if len(product) > 1
            and not set.intersection(*(holders[other] for other in product if other != factor))
        }
        codings.append((product, indicators))
        for source in product:
            holders[source].add(index)
    # Without an intercept, the first factor of all takes its place.
    for product, indicators in codings if () not in products else []:
        if own := factors.intersection(product):
            indicators.add(min(own, key=order.index))
            break
    return codings

"""An estimator's parameters, resolved."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .. import registry
from ..distributions import Law
from ..families import Family
from ..links import Link
from ..methods import Method


@dataclass
class Settings:
    formula: str | None
    family: Family
    link: Link
    method: Method
    law: Law
    reml: bool
    alpha: float
    max_iter: int
    tol: float

    @classmethod
    def resolve(cls, parameters: Mapping[str, Any]) -> "Settings":
        """From a regressor's parameters, with each name turned into its component."""
        family, link = registry.resolve("family", parameters["family"]), parameters["link"]
        return cls(
            formula=parameters["formula"],
            family=family,
            link=registry.resolve("link", family.default_link if link is None else link),
            method=registry.resolve("method", parameters["method"]),
            law=registry.resolve("random_distribution", parameters["random_distribution"]),
            reml=bool(parameters["reml"]),
            alpha=float(parameters["alpha"]),
            max_iter=int(parameters["max_iter"]),
            tol=float(parameters["tol"]),
        )

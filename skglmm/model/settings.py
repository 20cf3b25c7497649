"""An estimator's parameters, resolved."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .. import registry
from .._utils.arguments import check_choice
from ..distributions import Law, Normal
from ..families import Family
from ..links import Link
from ..methods import Method
from .small_sample import DF_METHODS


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
    df_method: str = "asymptotic"

    @classmethod
    def resolve(cls, parameters: Mapping[str, Any]) -> "Settings":
        """From a regressor's parameters, with each name turned into its component."""
        family, link = registry.resolve("family", parameters["family"]), parameters["link"]
        df_method = parameters.get("df_method", "asymptotic")
        check_choice("df_method", df_method, DF_METHODS)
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
            df_method=df_method,
        )

    def check_df_method(self) -> None:
        """Refuse a small-sample correction where it is not defined."""
        if self.df_method == "asymptotic":
            return
        asked = f"df_method={self.df_method!r}"
        if not (self.family.is_linear(self.link) and isinstance(self.law, Normal)):
            raise ValueError(
                f"{asked} is for linear mixed models: the gaussian family, the identity link and "
                f"normal effects, not {self.family.label}, {self.link.label} and {self.law.label}. "
                "With few groups, use the bootstrap: method='bootstrap' in inference.confint and "
                "inference.compare."
            )
        if self.alpha:
            raise ValueError(f"{asked} does not apply to a penalised fit. Set alpha=0.")
        if self.df_method == "kenward_roger" and not self.reml:
            raise ValueError(f"{asked} is defined at the REML estimates. Set reml=True.")

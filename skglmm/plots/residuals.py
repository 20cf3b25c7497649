from typing import Any, Self

import numpy as np

from .._utils.base import Array
from ..model.reader import Reader
from .canvas import GUIDE, Display, dots, normal_quantiles


class ResidualDisplay(Display):
    """Residuals against the linear predictor, with binned means and spreads, and a Q-Q plot.

    Parameters
    ----------
    linear_predictor, residuals : ndarray
    kind : str
        The kind of residual, for the axis labels.

    Examples
    --------
    >>> from skglmm import GLMMRegressor, datasets
    >>> X, y = datasets.load_epilepsy(return_X_y=True)
    >>> model = GLMMRegressor("treated + (1 | subject)", family="poisson").fit(X, y)
    >>> ResidualDisplay.from_estimator(model, X, y, random_state=0).kind
    'quantile'
    """

    def __init__(self, linear_predictor: Array, residuals: Array, kind: str) -> None:
        self.linear_predictor = linear_predictor
        self.residuals = residuals
        self.kind = kind

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        kind: str | None = None,
        random_state: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot residuals of this `kind`: by default quantile, or Pearson for a quasi family."""
        kind = kind or (
            "quantile" if Reader.of(estimator).model.family.has_likelihood else "pearson"
        )
        residuals = estimator.residuals(X, y, kind, random_state=random_state)
        return cls(estimator.predict(X, kind="link"), residuals, kind).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on two axes."""
        left, right = self.make_panels(ax, 2, (4.5, 3.6))
        eta, residuals = self.linear_predictor, self.residuals
        left.scatter(eta, residuals, **dots(len(eta)))
        left.axhline(0, **GUIDE)
        if len(eta) >= 60:
            bins = np.array_split(np.argsort(eta), min(20, len(eta) // 30))
            centre, mean, sd = np.array(
                [(eta[b].mean(), residuals[b].mean(), residuals[b].std()) for b in bins]
            ).T
            left.plot(centre, mean, color="C3", label="binned mean ± sd")
            left.plot(centre, np.column_stack([mean - sd, mean + sd]), color="C3", linewidth=0.8)
            left.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
        left.set(xlabel="linear predictor", ylabel=f"{self.kind} residual")
        normal_quantiles(
            right, residuals, float(residuals.std()) if self.kind == "response" else 1.0
        )
        right.set_ylabel(f"{self.kind} residual")
        return self

"""What an analysis needs of a fitted estimator: its model, and its way of reading rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..formula.response import Encoder, Response
from ..tables.table import Table
from .boosting.fitted import Boosting
from .fitted import Model
from .prediction import Prediction


@dataclass
class Reader:
    model: Model
    table: Callable[[Any], Table]
    encode: Encoder | None
    handle_unknown: str
    boosting: Boosting | None = None

    @staticmethod
    def of(estimator: Any) -> "Reader":
        if not hasattr(type(estimator), "__skglmm_reader__"):
            raise TypeError(
                f"Expected a GLMMRegressor or GLMMClassifier, got {type(estimator).__name__}. From "
                "a pipeline pass its last step, and from a search its best_estimator_."
            )
        return estimator.__skglmm_reader__()

    def without_trees(self, purpose: str) -> "Reader":
        if self.boosting is not None:
            raise ValueError(f"{purpose} need a mixed model alone, and this is a boosted model.")
        return self

    def prediction(self, X: Any, random_effects: str = "conditional") -> Prediction:
        table, has_trees = self.table(X), self.boosting is not None
        prediction = Prediction(self.model, table, random_effects, self.handle_unknown, has_trees)
        if self.boosting is not None:
            self.boosting.apply(prediction)
        return prediction

    def observed(
        self, X: Any, y: Any, random_effects: str = "conditional"
    ) -> tuple[Prediction, Response]:
        prediction, model = self.prediction(X, random_effects), self.model
        return prediction, model.spec.read_response(prediction.table, y, model.family, self.encode)

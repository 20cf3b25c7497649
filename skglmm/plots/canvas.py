"""What the displays share: a grid of axes, and marks that suit few points or many."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from .._utils.base import Array
from .._utils.suggest import label_of

GUIDE = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}


class Display:
    """After `plot`: ``figure_``, the flat array ``axes_``, and its first as ``ax_``."""

    def make_panels(self, ax: Any, count: int, size: tuple[float, float] = (4.0, 3.2)) -> Any:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("skglmm.plots needs matplotlib: install the extra 'plot'.") from error
        if ax is None:
            columns = 2 if count == 4 else min(count, 3)
            rows = -(-count // columns)
            shape = (size[0] * columns, size[1] * rows)
            figure = pyplot.figure(figsize=shape, layout="constrained")
            ax = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
        self.axes_ = np.ravel(ax)
        if len(self.axes_) != count:
            raise ValueError(
                f"ax must hold {count} axes, one for each panel; got {len(self.axes_)}."
            )
        self.ax_ = self.axes_[0]
        self.figure_ = self.ax_.figure
        return self.axes_


def plain(name: object, most: int = 40) -> str:
    """A name as a label: shortened, and never read as mathematics."""
    text = label_of(name)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def dots(count: int) -> dict[str, Any]:
    """Scatter options that keep many points apart and few points visible."""
    return {
        "s": float(np.clip(300 / count**0.5, 4, 24)),
        "alpha": float(np.clip(15 / count**0.5, 0.15, 0.9)),
        "linewidths": 0,
        "rasterized": count > 2000,
    }


def normal_quantiles(ax: Any, values: Array, spread: float) -> None:
    scores = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    ax.scatter(scores, np.sort(values), **dots(len(values)) | {"alpha": 0.9})
    ax.plot(scores[[0, -1]], spread * scores[[0, -1]], **GUIDE)
    ax.set_xlabel("standard normal quantile")


def legend(ax: Any, handles: Sequence[Any], names: Sequence[object], **options: Any) -> None:
    """Beside the axes. Names are set afterwards, as matplotlib drops those that begin with _."""
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    box = ax.legend(handles, ["name"] * len(handles), **place | options)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(plain(name))

"""What the rows said of the effects b, as a quadratic about their modes.

Where levels are correlated, the posterior's own precision cannot give that back.
"""

from dataclasses import dataclass

import numpy as np

from .._utils.base import Array
from ..engine.laplace.modes import Modes
from ..linalg.design import Factor, RandomDesign
from ..linalg.products import Products


@dataclass
class Evidence:
    """Lists by factor, or by crossing, with the levels along the last axis."""

    grams: list[Array]  # and `pairs`: the curvature, as in `Products`
    pairs: list[Array]
    links: list[Array]  # the two levels of each pair
    scores: list[Array]  # the slope
    forces: list[Array]  # and its slopes in the parameters

    @classmethod
    def from_modes(cls, state: list[Modes]) -> "Evidence":
        by_block = [vars(_of_block(modes)).values() for modes in state]
        fields = (zip(*field, strict=True) for field in zip(*by_block, strict=True))
        return cls(*([np.concatenate(parts, -1) for parts in field] for field in fields))

    def design(self, factors: list[Factor]) -> RandomDesign:
        """That of other rows, on these levels and perhaps on further ones."""
        linked = [(left, right) for left, right in self.links]
        return RandomDesign(factors, len(factors[0].codes), linked)

    def products(self, design: RandomDesign) -> Products:
        pairs = []
        for own, blocks, (left, right) in zip(
            design.crossings, self.pairs, self.links, strict=True
        ):
            width = design.factors[own.second].n_levels
            pairs.append(np.zeros((*blocks.shape[:2], len(own.left))))
            places = np.searchsorted(own.left * width + own.right, left * width + right)
            pairs[-1][..., places] = blocks
        return Products(design, 0.0, widened(self.grams, design), pairs)


def widened(parts: list[Array], design: RandomDesign) -> list[Array]:
    """With zeros for the design's further levels."""
    return [
        np.concatenate([own, np.zeros((*own.shape[:-1], f.n_levels - own.shape[-1]))], -1)
        for own, f in zip(parts, design.factors, strict=True)
    ]


def _of_block(modes: Modes) -> Evidence:
    design, products = modes.block.design, modes.factor.products
    firsts = modes.block.first_levels or [0] * len(design.factors)
    last_step = design.scale(modes.setting.roots, modes.step)
    return Evidence(
        grams=products.grams,
        pairs=products.pairs,
        links=[
            np.array([c.left + firsts[c.first], c.right + firsts[c.second]])
            for c in design.crossings
        ],
        scores=design.split(modes.level_scores - products.times(last_step[None])[0]),
        forces=design.split(modes.level_forces()),
    )

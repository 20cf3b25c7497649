"""The contract between a covariance structure and the engine."""

import numpy as np

from .._utils.base import Array, Component


class Covariance(Component):
    """Maps unconstrained parameters θ to Λ, where ΛΛ' is the covariance of one level's k effects.

    Attributes
    ----------
    allows_centring : bool
        Whether a slope can be centred against the term's intercept without changing the model.
    """

    allows_centring = False

    def start(self, scales: Array, correlation: float = 0.0) -> Array:
        """θ for effects of about these standard deviations, leaning towards this correlation."""
        raise NotImplementedError

    def root(self, theta: Array, k: int) -> Array:
        """Λ."""
        raise NotImplementedError

    def root_slopes(self, theta: Array, k: int) -> Array:
        """∂Λ/∂θ, by (parameter, effect, effect)."""
        raise NotImplementedError

    def pull(self, theta: Array, gradient: Array) -> Array:
        """A gradient in Λ, after any leading axes, as one in θ: Σ gradientᵢⱼ ∂Λᵢⱼ/∂θ."""
        return np.einsum("...ab,pab->...p", gradient, self.root_slopes(theta, gradient.shape[-1]))

    def heads(self, k: int) -> Array:
        """For each parameter, the scale whose zero leaves it idle. A scale heads itself."""
        raise NotImplementedError

    def bend(self, theta: Array, gradient: Array, k: int, absolute: bool) -> Array:
        """Σ (∂f/∂Σᵢⱼ) ∂²Σᵢⱼ/∂θ∂θ', given ∂f/∂θ; with `absolute`, made positive semi-definite."""
        raise NotImplementedError

    def curvature(self, theta: Array, slope: Array) -> Array:
        """As `bend`, given the symmetric ∂f/∂Σ itself."""
        raise NotImplementedError

    def rescaled(self, theta: Array, factor: float) -> Array:
        """The θ whose Λ is `factor` times as large."""
        raise NotImplementedError

    def independent_sizes(self, k: int) -> list[int]:
        """The sizes of the consecutive sets of effects that are independent of each other."""
        return [k]

    def reported(self, k: int) -> list[tuple[int, int]]:
        """The pairs of effects whose covariances are reported, variances first."""
        raise NotImplementedError

    def parameters(self, covariance: Array) -> Array:
        """The θ that gives this covariance."""
        raise NotImplementedError

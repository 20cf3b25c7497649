"""Metropolis-Hastings for the effects: many chains at once, all levels of a term together."""

import numpy as np

from ..._utils.base import Array
from ...engine import (
    Factor,
    stacks,
)
from .target import Target

_PROPOSAL_DF = 6  # even
_JOINT_STEPS = 2  # in a sweep, where nothing else moves some effects


class _TermProposal:
    """One term's effects given the others, were the rows' log densities quadratic."""

    def __init__(self, target: Target, index: int) -> None:
        term = target.problem.layout.terms[index]
        whole = target.block.factors[term.factor]
        self.factor = Factor(whole.codes, whole.n_levels, whole.columns[term.span], whole.is_sorted)
        self.root = target.modes.setting.roots[term.factor][term.span, term.span]
        curvature = stacks.sandwich(self.root.T, self.factor.gram(target.weights))
        values, vectors = np.linalg.eigh(curvature.transpose(2, 0, 1))
        self.curvatures, self.axes = np.maximum(values.T, 0), vectors.transpose(1, 2, 0)


class Chains:
    """Independent chains, carried from one target to the next."""

    def __init__(self, target: Target, count: int, rng: np.random.Generator) -> None:
        self._rng, self._target, self._sweeps = rng, target, 0
        self.u = target.modes.u + target.gaussian_noise(count, rng)
        self._reach = np.full(target.block.design.row_components.n_levels, 0.7)
        self.retarget(target)

    def retarget(self, target: Target) -> None:
        self.u += target.modes.u - self._target.modes.u
        self._target = target
        terms, sites = enumerate(target.problem.layout.terms), target.block.design.sites
        # Correlated levels cannot move one by one.
        self._proposals = {i: _TermProposal(target, i) for i, t in terms if t.factor not in sites}
        self._refresh()
        if (outside := self._rows.sum(-1) < -1e100).any():
            self.u[outside] = target.modes.u
            self._refresh()

    def _refresh(self) -> None:
        self._eta = self._target.modes.fixed_eta + self._target.modes.spread(self.u)
        self._rows: Array = self._target.log_rows(self._eta)

    def sweep(self, adapt: bool = False) -> float:
        """Update every effect once, and return the share of level proposals accepted."""
        mixture = self._target.mixture
        precision = mixture.precision(self.u, self._rng)
        effects, precisions = mixture.by_term(self.u), mixture.by_term(precision)
        terms = [(own, effects[i], precisions[i]) for i, own in self._proposals.items()]
        accepted = [self._update_term(*term) for term in terms]
        self._sweeps += 1
        if len(terms) < len(effects):
            accepted += [self._update_jointly(precision, adapt) for _ in range(_JOINT_STEPS)]
        elif len(terms) > 1 and (adapt or self._sweeps % 2):  # it costs as much as the rest
            self._update_jointly(precision, adapt)
        if mixture.is_shared:
            for law, term in zip(mixture.laws, terms, strict=True):
                self._rescale(law.degrees, *term)
        return float(np.mean(accepted))

    def _accept(self, log_ratio: Array) -> Array:
        return self._rng.standard_exponential(log_ratio.shape) > -log_ratio

    def _keep(self, rows: Array, eta: Array, log_rows: Array) -> None:
        self._eta = np.where(rows, eta, self._eta)
        self._rows = np.where(rows, log_rows, self._rows)

    def _update_term(self, proposal: _TermProposal, u: Array, precision: Array) -> float:
        """An independence step with t tails. Given the other terms, levels are independent."""
        target, factor, root, rng = self._target, proposal.factor, proposal.root, self._rng
        modes, to_axes = target.modes, stacks.transposed(proposal.axes)
        score = root.T @ factor.transposed_dot(
            modes.rows[1] - target.weights * (self._eta - modes.eta)
        )
        current, stiffness = stacks.apply(to_axes, u), proposal.curvatures + precision
        centre = (stacks.apply(to_axes, score) + proposal.curvatures * current) / stiffness
        noise = rng.standard_normal(u.shape)
        uniforms = 1 - rng.random((_PROPOSAL_DF // 2, *u[:, :1].shape))
        noise *= np.sqrt(_PROPOSAL_DF / (1e-300 - 2 * np.log(uniforms.prod(0))))  # a quick χ²
        new = stacks.apply(proposal.axes, centre + noise / np.sqrt(stiffness))
        eta = self._eta + factor.dot(root @ (new - u))
        log_rows = target.log_rows(eta)
        ahead, behind = (noise**2).sum(1), ((current - centre) ** 2 * stiffness).sum(1)
        log_ratio = (
            (_PROPOSAL_DF + len(root))
            / 2
            * np.log((_PROPOSAL_DF + ahead) / (_PROPOSAL_DF + behind))
        )
        log_ratio += factor.sum(log_rows - self._rows) - (precision * (new**2 - u**2)).sum(1) / 2
        accepted = self._accept(log_ratio)
        u[...] = np.where(accepted[:, None], new, u)
        self._keep(factor.gather(accepted), eta, log_rows)
        return float(accepted.mean())

    def _update_jointly(self, precision: Array, adapt: bool) -> float:
        """An autoregressive step under the Laplace approximation, for terms that trade off."""
        target, design, modes = self._target, self._target.block.design, self._target.modes
        reach, old = design.effect_components.gather(self._reach), self.u - modes.u
        shift = np.sqrt(1 - reach**2) * old + reach * target.gaussian_noise(len(old), self._rng)
        new, eta_shift = modes.u + shift, modes.spread(shift)
        log_rows = target.log_rows(modes.eta + eta_shift)
        log_ratio = (
            target.squared_distance(shift, eta_shift)
            - target.squared_distance(old, self._eta - modes.eta)
        ) / 2
        log_ratio += design.row_components.sum(log_rows - self._rows)
        log_ratio -= design.effect_components.sum(precision * (new**2 - self.u**2)) / 2
        accepted = self._accept(log_ratio)
        self.u[...] = np.where(design.effect_components.gather(accepted), new, self.u)
        self._keep(design.row_components.gather(accepted), modes.eta + eta_shift, log_rows)
        if adapt:
            self._reach = np.clip(self._reach * np.exp(accepted.mean(0) - 0.4), 0.01, 1.0)
        return float(accepted.mean())

    def _rescale(self, df: float, proposal: _TermProposal, u: Array, precision: Array) -> None:
        """Stretch a whole term and its shared scale together, which Gibbs steps do slowly."""
        spread = (2 * df + proposal.curvatures.sum()) ** -0.5
        log_stretch = 2 * spread * self._rng.standard_normal(len(u))
        change = np.expm1(log_stretch)[:, None, None] * u
        eta = self._eta + proposal.factor.dot(proposal.root @ change)
        log_rows = self._target.log_rows(eta)
        log_ratio = (log_rows - self._rows).sum(-1) - df * log_stretch
        log_ratio -= df / 2 * precision[:, 0, 0] * np.expm1(-2 * log_stretch)
        accepted = self._accept(log_ratio)
        u += change * accepted[:, None, None]
        self._keep(accepted[:, None], eta, log_rows)

"""The E-step: averages over draws, Louis's information, and their Monte Carlo error."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from ..._utils.base import Array
from ...engine import (
    Progress,
    parallel_map,
)
from .chains import Chains
from .target import Target

_TEAMS = 2  # sets of chains, each with its own generator, that threads can run side by side
_TEAM_CELLS = 2**15
_KEPT_CELLS = 2**22
_KEPT_PER_CHAIN = 100
_TRANSPORT_DRAWS = 96
_MANY_ROWS = 20_000
_HESSIAN_CELLS = 500_000  # rows times draws that are enough, however few the draws
_STRETCH_CELLS = 2**21  # work between chances for an interrupt


class Expectation(NamedTuple):
    q: float  # the mean complete-data log-likelihood
    score: Array
    score_noise: Array  # the Monte Carlo covariance of `score`
    information: Array  # Louis's: complete less missing
    missing: Array
    acceptance: float
    draws: Array  # (chain, draw, effect), thinned
    size: int


class Sampler:
    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        n = len(target.block.y)
        per_team = int(np.clip(_TEAM_CELLS // n, 8, 50))
        self._teams = [Chains(target, per_team, own) for own in rng.spawn(_TEAMS)]
        self._n_chains = _TEAMS * per_team
        self._stretch = max(1, _STRETCH_CELLS // (per_team * n))
        self._settling = 3 if len(target.problem.laws) == 1 and not target.mixture.laws else 8
        self._burn_in = 3 * self._settling
        if self._settling == 3 and n > _MANY_ROWS:  # each sweep forgets nearly everything
            self._burn_in, self._settling = 5, 2

    def expect(self, target: Target, size: int, fits_transport: bool = False) -> Expectation:
        for team in self._teams:
            team.retarget(target)
        states: deque[Array] = deque(maxlen=-(-_TRANSPORT_DRAWS // self._n_chains))
        for _ in range(max(self._burn_in, (states.maxlen or 0) * fits_transport)):
            parallel_map(lambda team: team.sweep(adapt=True), self._teams)
            states.append(np.vstack([team.u for team in self._teams]))
        self._burn_in = self._settling
        if fits_transport:
            target.fit_transport(np.vstack(states))
        sweeps = -(-size // self._n_chains)
        room = _KEPT_CELLS // (self._n_chains * target.block.design.size)
        thinning = -(-sweeps // int(np.clip(room, 1, _KEPT_PER_CHAIN)))
        _ = target.transport  # computed once, before the threads share it

        def run(job: tuple[Chains, range]) -> list[tuple[float, Array, Array, Array | None]]:
            team, records = job[0], []
            for sweep in job[1]:
                accepted = team.sweep()
                kept = team.u.copy() if (sweeps - 1 - sweep) % thinning == 0 else None
                records.append((accepted, *target.scores(team.u), kept))
            return records

        records: list[Any] = []
        with Progress("draws", sweeps * self._n_chains, target.problem.verbose) as bar:
            for start in range(0, sweeps, self._stretch):
                span = range(start, min(start + self._stretch, sweeps))
                done = parallel_map(run, [(team, span) for team in self._teams])
                records += zip(*done, strict=True)
                bar.advance(len(span) * self._n_chains)
        scores = np.array([np.vstack([team[2] for team in sweep]) for sweep in records])
        kept = [[team[3] for team in sweep if team[3] is not None] for sweep in records]
        draws = np.stack([np.vstack(teams) for teams in kept if teams], axis=1)
        missing = np.atleast_2d(np.cov(scores.reshape(-1, scores.shape[-1]), rowvar=False))
        # Chains are independent, so their means give the error whatever the autocorrelation.
        noise = np.atleast_2d(np.cov(scores.mean(0), rowvar=False)) / self._n_chains
        complete = _complete_information(target, draws, sweeps)
        q = float(np.mean([team[1] for sweep in records for team in sweep]))
        acceptance = float(np.mean([team[0] for sweep in records for team in sweep]))
        return Expectation(
            q=q,
            score=scores.mean((0, 1)),
            score_noise=noise,
            information=complete - missing,
            missing=missing,
            acceptance=acceptance,
            draws=draws,
            size=sweeps * self._n_chains,
        )


def _complete_information(target: Target, draws: Array, sweeps: int) -> Array:
    """Minus the Hessian of Q, by differences of the score on enough of the draws."""
    wanted, steps = max(1, sweeps // len(target.x)), target.difference_steps

    def at(u: Array) -> Array:
        base = target.scores(u)[1].mean(0)
        return (
            np.array([base - target.scores(u, step)[1].mean(0) for step in np.diag(steps)])
            / steps[:, None]
        )

    chosen = draws[:, :: max(1, draws.shape[1] // wanted)]
    batches = list(chosen.swapaxes(0, 1))
    if wanted == 1 and (count := max(1, _HESSIAN_CELLS // len(target.block.y))) < len(draws) / 2:
        batches = [draws[:count, -1], draws[-count:, -1]]
    matrix = np.mean(parallel_map(at, batches), axis=0)
    return (matrix + matrix.T) / 2

"""The Schur complement when it is too large to factor.

Solves use conjugate gradients, and the log-determinant stochastic Lanczos quadrature. The
probes are fixed, so a fit is reproducible. S is scaled to a unit diagonal first, and only its
departure from the identity is left to chance.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from .._utils.base import Array
from .._utils.cache import cached_property
from .._utils.threads import parallel_map
from .schur import Complement, Pattern

_PROBE_BATCHES, _PROBES_PER_BATCH = 2, 16
_SOLVE_TOLERANCE, _PROBE_TOLERANCE = 1e-9, 1e-4
_MAX_STEPS = 2000
_ENTRY_CHUNK = 4096


class IterativePlan:
    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        shape = _PROBE_BATCHES, pattern.size, _PROBES_PER_BATCH
        self.probes = list(np.random.default_rng(0).choice([-1.0, 1.0], shape))

    def factor(self, entries: Array, cells: Array) -> "IterativeComplement":
        return IterativeComplement(self, entries, cells)


class IterativeComplement(Complement):
    is_exact = False

    def __init__(self, plan: IterativePlan, entries: Array, cells: Array) -> None:
        super().__init__(plan.pattern, entries)
        self._plan, pattern = plan, plan.pattern
        squares = np.bincount(pattern.entry_columns, (entries**2).sum(0), pattern.size)
        diagonal = cells[pattern.diagonal_cells] - squares
        self.is_definite = bool(diagonal.min() > 0)
        self._scale = scale = diagonal**-0.5
        self._entries = entries * scale[pattern.entry_columns]
        self._coupling = pattern.matrices(self._entries)
        self._cell_scale = scale[pattern.cell_rows] * scale[pattern.cell_columns]
        places = pattern.cell_rows, pattern.cell_columns
        self._later = sparse.csr_array((cells * self._cell_scale, places))

    def _times(self, columns: Array) -> Array:
        product = self._later @ columns
        for coupling in self._coupling:
            product -= coupling.T @ (coupling @ columns)
        return product

    def _conjugate_gradients(self, right: Array, tolerance: float) -> tuple[Array, Array, Array]:
        """The solutions, with the step lengths and residual ratios that give Lanczos's matrix."""
        solution, residual, direction = np.zeros(right.shape), right.copy(), right.copy()
        norms = np.einsum("ij,ij->j", residual, residual)
        target = tolerance**2 * norms
        lengths, ratios = [], []
        for _ in range(_MAX_STEPS):
            image = self._times(direction)
            length = norms / np.maximum(np.einsum("ij,ij->j", direction, image), 1e-300)
            solution += length * direction
            residual -= length * image
            previous, norms = norms, np.einsum("ij,ij->j", residual, residual)
            lengths.append(length)
            ratios.append(norms / np.maximum(previous, 1e-300))
            if not (norms > target).any():
                return solution, np.array(lengths), np.array(ratios)
            direction *= ratios[-1]
            direction += residual
        return solution * np.nan, np.array(lengths), np.array(ratios)

    def solve(self, vectors: Array) -> Array:
        scale, columns = self._scale[:, None], np.ascontiguousarray(vectors.T)
        halves = np.array_split(columns * scale, min(2, columns.shape[1]), axis=1)
        solved = parallel_map(lambda b: self._conjugate_gradients(b, _SOLVE_TOLERANCE)[0], halves)
        return (np.hstack(solved) * scale).T

    @cached_property
    def _probed(self) -> list[tuple[Array, Array, Array]]:
        return parallel_map(
            lambda probes: self._conjugate_gradients(probes, _PROBE_TOLERANCE), self._plan.probes
        )

    def log_det(self) -> tuple[float, float]:
        samples = []
        for solution, lengths, ratios in self._probed:
            if not np.isfinite(solution).all():
                return np.nan, np.nan
            for length, ratio in zip(lengths.T, ratios.T, strict=True):
                length, ratio = length[length > 0], ratio[length > 0]
                diagonal = 1 / length + np.append(0, (ratio / length)[:-1])
                nodes, vectors = eigh_tridiagonal(diagonal, (np.sqrt(ratio) / length)[:-1])
                # tr(S - I) is exactly zero, so subtracting its estimate removes most noise.
                samples.append(vectors[0] ** 2 @ (np.log(nodes) - (nodes - 1)))
        size = len(self._scale)
        value = size * np.mean(samples) - 2 * np.log(self._scale).sum()
        return float(value), float(size * np.std(samples, ddof=1) / np.sqrt(len(samples)))

    def selected_inverse(self) -> tuple[Array, Array]:
        return self._selected

    @cached_property
    def _selected(self) -> tuple[Array, Array]:
        pattern = self._plan.pattern
        probes = np.hstack(self._plan.probes)
        # The mean of excess probe' estimates S⁻¹ - I.
        excess = (np.hstack([solution for solution, *_ in self._probed]) - probes) / probes.shape[1]
        levels, columns = pattern.entry_levels, pattern.entry_columns
        solved = self._entries + [
            _sampled_product(coupling @ excess, probes, levels, columns)
            for coupling in self._coupling
        ]
        rows, others = pattern.cell_rows, pattern.cell_columns
        cells = _sampled_product(excess, probes, rows, others)
        cells = (cells + _sampled_product(excess, probes, others, rows)) / 2
        cells[pattern.diagonal_cells] += 1
        return solved * self._scale[columns], cells * self._cell_scale


def _sampled_product(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    """(left @ right.T)[rows, columns]."""

    def chunk(start: int) -> Array:
        span = slice(start, start + _ENTRY_CHUNK)
        return np.einsum("ij,ij->i", left.take(rows[span], 0), right.take(columns[span], 0))

    return np.concatenate(parallel_map(chunk, range(0, len(rows), _ENTRY_CHUNK)))

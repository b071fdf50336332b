"""The navigation's own error, and so the bound on a fill.

What an orbit leaves unexplained is not noise: on-board navigation wanders smoothly. On each of
the orbit's three axes it is taken as a Gaussian process, whose kernel and size are those of the
highest restricted likelihood. Generalised least squares then gives the orbit, and kriging
carries the wander into the gap, with its standard deviation (Rasmussen and Williams, 2.7).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from dprep.records import Floats

_LEAST_METRES = 0.02
_ORBITAL_RATE = 2 * np.pi / 6000  # rad/s; near enough for any low orbit
_SWEEPS = 2


@dataclass(frozen=True)
class Kernel:
    """A Matérn correlation, part of which may swing once an orbit as an error of orbit does."""

    smoothness: float  # 0.5 for a navigation that jumps, 1.5 or 2.5 for one that glides
    seconds: float
    noise: float  # the variance of white noise, as a share of the wander's
    swinging: float = 0.0  # the share that swings

    def between(self, one: Floats, other: Floats) -> Floats:
        apart = np.abs(one[:, None] - other)
        r = apart * (np.sqrt(2 * self.smoothness) / self.seconds)
        correlation: Floats = np.exp(-r)
        if self.smoothness == 1.5:
            correlation *= 1 + r
        if self.smoothness == 2.5:
            correlation *= 1 + r + r * r / 3
        if self.swinging:
            correlation *= 1 - self.swinging + self.swinging * np.cos(_ORBITAL_RATE * apart)
        return correlation

    def factor(self, time: Floats) -> Floats:
        """The lower Cholesky factor of the samples' correlations."""
        correlations = self.between(time, time) + self.noise * np.eye(len(time))
        return np.asarray(np.linalg.cholesky(correlations), np.float64)


# The swinging kernels predict best. The plain ones claim less, and so judge burns and the bound.
PLAIN = [
    Kernel(*one) for one in product((0.5, 1.5, 2.5), (150, 400, 900, 2000), (1e-5, 1e-3, 5e-2))
]
SWINGING = [Kernel(*one) for one in product((0.5, 1.5), (2000, 4000, 9000), (1e-5, 1e-3), (0.5, 1))]


@dataclass(frozen=True)
class Problem:
    """misses = design @ parameters + wander, on each of three axes."""

    time: Floats  # (n,)
    misses: Floats  # (3, n), in metres
    design: Floats  # (3, n, p)
    prior: Floats  # (p,): the standard deviation of each parameter before the fit


@dataclass(frozen=True)
class Solution:
    kernels: tuple[Kernel, ...]  # one for each axis
    sizes: Floats  # metres
    parameters: Floats
    covariance: Floats


def solve(problem: Problem, kernels: Sequence[Kernel]) -> Solution:
    """Each axis in turn takes its likeliest kernel and size, with the other two held."""
    count = len(problem.time)
    products, log_determinants = _whitened_products(problem, kernels)
    prior = np.diag(np.append(problem.prior**-2.0, 0))
    kernel_of = [0, 0, 0]
    sizes = np.full(3, 30.0)
    for _, axis in product(range(_SWEEPS), range(3)):
        others = [one for one in range(3) if one != axis]
        held = prior + sum(products[kernel_of[one], one] / sizes[one] ** 2 for one in others)
        trials = _trial_sizes(held, products[:, axis], count)
        costs = _cost(held + products[:, axis, None] / trials[..., None, None] ** 2)
        costs += log_determinants[:, None] + 2 * count * np.log(trials)
        best = np.unravel_index(costs.argmin(), costs.shape)
        kernel_of[axis] = int(best[0])
        sizes[axis] = trials[best]
    total = prior + sum(products[kernel_of[axis], axis] / sizes[axis] ** 2 for axis in range(3))
    covariance = np.linalg.inv(total[:-1, :-1])
    chosen = tuple(kernels[at] for at in kernel_of)
    return Solution(chosen, sizes, covariance @ total[:-1, -1], covariance)


def predict(
    problem: Problem, solution: Solution, time: Floats, design: Floats
) -> tuple[Floats, Floats]:
    """At other times: the wander, (3, m), and the standard deviation of the position, (m,)."""
    from scipy.linalg import solve_triangular

    wander = np.empty((3, len(time)))
    variance = np.zeros(len(time))
    for axis, kernel in enumerate(solution.kernels):
        factor = kernel.factor(problem.time)
        weights = solve_triangular(factor, kernel.between(problem.time, time), lower=True)
        own_design = solve_triangular(factor, problem.design[axis], lower=True)
        misses = solve_triangular(factor, problem.misses[axis], lower=True)
        wander[axis] = weights.T @ (misses - own_design @ solution.parameters)

        unexplained = 1 + kernel.noise - (weights**2).sum(axis=0)
        leverage = design[axis] - weights.T @ own_design
        variance += solution.sizes[axis] ** 2 * unexplained
        variance += ((leverage @ solution.covariance) * leverage).sum(axis=1)
    return wander, np.sqrt(variance)


def _whitened_products(problem: Problem, kernels: Sequence[Kernel]) -> tuple[Floats, Floats]:
    """For each kernel and axis, A' inverse(K) A with A = [design, misses]; and log det K."""
    from scipy.linalg import solve_triangular

    columns = np.concatenate([problem.design, problem.misses[..., None]], axis=2)
    side_by_side = np.hstack(list(columns))
    products = []
    log_determinants = []
    for kernel in kernels:
        factor = kernel.factor(problem.time)
        whitened = solve_triangular(factor, side_by_side, lower=True, check_finite=False)
        products.append([one.T @ one for one in np.hsplit(whitened, 3)])
        log_determinants.append(2 * np.log(factor.diagonal()).sum())
    return np.array(products), np.array(log_determinants)


def _trial_sizes(held: Floats, products: Floats, count: int) -> Floats:
    """For each kernel, a few sizes about the root mean square that it leaves."""
    sizes = np.full(len(products), 30.0)
    for _ in range(2):
        total = held + products / sizes[:, None, None] ** 2
        parameters = np.linalg.solve(total[:, :-1, :-1], total[:, :-1, -1:])[..., 0]
        vector = np.column_stack([parameters, np.full(len(products), -1.0)])
        squares = np.einsum("ki,kij,kj->k", vector, products, vector)
        sizes = np.sqrt(np.maximum(squares / count, _LEAST_METRES**2))
    return np.outer(sizes, [1.0, 1.05, 1.15])


def _cost(total: Floats) -> Floats:
    """Of summed products: log det of the normal matrix, plus the weighted squares that are left."""
    normal, right = total[..., :-1, :-1], total[..., :-1, -1:]
    explained = (right * np.linalg.solve(normal, right)).sum(axis=(-2, -1))
    cost: Floats = np.linalg.slogdet(normal)[1] + total[..., -1, -1] - explained
    return cost

"""Solving the equations of motion over a whole arc at once.

Positions x on a grid of step h obey Numerov's rule, with a the acceleration:

    x[k+1] - 2 x[k] + x[k-1] = h^2 (a[k+1] + 10 a[k] + a[k-1]) / 12

About a guess, that is one banded linear system, so no integrator is stepped in Python. Its
solutions are the correction that makes the guess obey the rule, and the trajectory's response
to each parameter of the fit. Repeating it is Newton's method.
"""

from dataclasses import dataclass

import numpy as np

from dprep.filling import forces
from dprep.orbit import frames, motion
from dprep.records import Floats

STEP_SECONDS = 20.0
STATE = slice(0, 6)  # among the parameters: in metres, and in millimetres a second
FORCES = slice(6, 6 + forces.FITTED_ACCELERATIONS)  # in micrometres a second squared
_MILLI = 1e-3
_MICRO = 1e-6
_BELOW_DIAGONAL = 8  # a row of three equations reaches back over two more positions
_LAGRANGE_POINTS = 8


@dataclass(frozen=True)
class Linearised:
    """An orbit that obeys the forces, and how it would move with each parameter."""

    position: Floats  # (3, n)
    responses: Floats  # (15, 3, n)
    axes: Floats  # (3, 3, n), as `forces.orbit_axes` gives them


class Grid:
    def __init__(self, first: float, last: float) -> None:
        count = int((last - first) / STEP_SECONDS) + _LAGRANGE_POINTS + 2
        self.time = first + STEP_SECONDS * (np.arange(count) - _LAGRANGE_POINTS // 2)
        self.pole = motion.pole(first)
        self._earth_to_j2000 = frames.rotation_to_j2000("earth-fixed", self.time)

    def coast(self, tai93: float, state: Floats) -> Floats:
        """A first guess at the positions, under J2 alone, through one state."""
        seconds = self.time - tai93
        earlier = motion.path(state, seconds[seconds < 0][::-1], self.pole)
        later = motion.path(state, seconds[seconds >= 0], self.pole)
        return np.hstack([earlier[:3, ::-1], later[:3]])

    def linearise(self, guess: Floats, *, j2_only: bool) -> Linearised:
        """One round of Newton's method. The fitted accelerations enter only as responses."""
        axes = forces.orbit_axes(guess, np.gradient(guess, axis=1, edge_order=2))
        shapes = forces.fitted_shapes(axes) * _MICRO
        if j2_only:
            pull = motion.gravity(guess, self.pole)
        else:
            pull = forces.gravity(guess, self._earth_to_j2000)

        # Each right-hand side is two starting positions, and then a term for each later one.
        sides = np.zeros((1 + FORCES.stop, *guess.shape))
        defect = sides[0]
        parameters = sides[1:]
        defect[:, 2:] = _numerov_sum(pull) - np.diff(guess, 2)
        parameters[:3, :, :2] = np.eye(3)[:, :, None]
        parameters[3:6, :, 1] = np.eye(3) * STEP_SECONDS * _MILLI
        parameters[FORCES, :, 2:] = _numerov_sum(shapes)
        solved = _solve(forces.gravity_gradient(guess, self.pole), sides)
        return Linearised(guess + solved[0], solved[1:], axes)

    def at(self, values: Floats, tai93: Floats) -> Floats:
        """Values on the grid, along their last axis, at other times: by Lagrange's formula."""
        place = (tai93 - self.time[0]) / STEP_SECONDS
        first = np.floor(place).astype(np.int64) - (_LAGRANGE_POINTS // 2 - 1)
        offset = place - first
        result = np.zeros((*values.shape[:-1], len(tai93)))
        for point in range(_LAGRANGE_POINTS):
            weight = np.ones(len(tai93))
            for other in range(_LAGRANGE_POINTS):
                if other != point:
                    weight *= (offset - other) / (point - other)
            result += weight * values.take(first + point, axis=-1)
        return result


def _numerov_sum(pull: Floats) -> Floats:
    total: Floats = pull[..., 2:] + 10 * pull[..., 1:-1] + pull[..., :-2]
    return total * (STEP_SECONDS**2 / 12)


def _solve(gradient: Floats, sides: Floats) -> Floats:
    """The displacements, of the shape of `sides`, that obey the linearised rule."""
    from scipy.linalg import solve_banded

    count = len(gradient)
    weighted = gradient * (STEP_SECONDS**2 / 12)
    outer = np.eye(3) - weighted  # multiplies x[k+1] and x[k-1]
    inner = -2 * np.eye(3) - 10 * weighted  # multiplies x[k]
    own = np.concatenate([[np.eye(3), np.eye(3)], outer[2:]])
    # For each block: how many positions back it reaches, and the first position that it is for.
    blocks = ((own, 0, 0), (inner[1:-1], 1, 1), (outer[:-2], 2, 0))
    bands = np.zeros((_BELOW_DIAGONAL + 3, 3 * count))
    for block, back, first in blocks:
        for row, column in np.ndindex(3, 3):
            columns = 3 * (first + np.arange(len(block))) + column
            bands[2 + 3 * back + row - column, columns] = block[:, row, column]
    right = sides.transpose(2, 1, 0).reshape(3 * count, -1)
    solved: Floats = solve_banded((_BELOW_DIAGONAL, 2), bands, right)
    return solved.reshape(count, 3, -1).transpose(2, 1, 0)

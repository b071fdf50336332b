"""Whether the orbit after a gap is the one before it, or a burn or a break lies between."""

from dataclasses import dataclass, replace

import numpy as np

from dprep.filling import wander
from dprep.filling.trajectory import FORCES, STATE, Grid, Linearised
from dprep.records import Floats

# A burn of 0.2 m/s must be found, and may be estimated at half of that. A navigation that
# updates by tens of metres looks like a small burn by itself, so it is allowed more.
_LEAST_BURN = 0.07  # m/s: over four hours, the wander of JPSS-1 looks like one of up to 0.06
_LEAST_BURN_AMONG_UPDATES = 0.12
_ORBITAL_RATE = 1e-3  # rad/s: an error of 1 m goes with one of 1 mm/s
_BURN_DEVIATIONS = 4.0
_JUMP_DEVIATIONS = 20.0


@dataclass(frozen=True)
class JumpAcrossGap:
    deviations: float  # of all six states together
    burn_metres_a_second: float  # the one impulse that explains it best
    burn_deviations: float
    burn_time: float
    burn_jump: Floats  # (6,): what that impulse changes of the orbit's `STATE` parameters

    def objection(self, largest_update_metres: float) -> str:
        """Empty if the gap may be filled."""
        least = min(_LEAST_BURN + _ORBITAL_RATE * largest_update_metres, _LEAST_BURN_AMONG_UPDATES)
        is_large = self.burn_metres_a_second > least
        if is_large and self.burn_deviations > _BURN_DEVIATIONS:
            return f"a burn of about {self.burn_metres_a_second:.2f} m/s seems to lie inside it"
        if not self.deviations < _JUMP_DEVIATIONS:
            return f"the orbits on its sides differ by {self.deviations:.0f} standard deviations"
        return ""


def jump_in(gap: Floats, grid: Grid, orbit: Linearised, problem: wander.Problem) -> JumpAcrossGap:
    """Fit again with six more parameters, which move only the orbit after the `gap` times."""
    after_only = problem.design[..., STATE] * (problem.time > gap[0])[:, None]
    with_jump = replace(
        problem,
        design=np.concatenate([problem.design, after_only], axis=2),
        prior=np.append(problem.prior, problem.prior[STATE]),
    )
    solution = wander.solve(with_jump, wander.PLAIN)
    jump = solution.parameters[FORCES.stop :]
    weight = np.linalg.inv(solution.covariance[FORCES.stop :, FORCES.stop :])

    # For each time, the jump that an impulse of 1 m/s along each axis would make.
    responses = orbit.responses[STATE]
    position = grid.at(responses, gap)
    velocity = grid.at(responses, gap + 0.5) - grid.at(responses, gap - 0.5)
    to_state = np.concatenate([position, velocity], axis=1).transpose(2, 1, 0)
    of_impulse = np.linalg.inv(to_state)[:, :, 3:]
    weighted = of_impulse.transpose(0, 2, 1) @ weight
    right = weighted @ jump
    impulses = np.linalg.solve(weighted @ of_impulse, right[..., None])[..., 0]
    explained = (impulses * right).sum(axis=1)
    best = explained.argmax()
    return JumpAcrossGap(
        deviations=float(np.sqrt(jump @ weight @ jump)),
        burn_metres_a_second=float(np.linalg.norm(impulses[best])),
        burn_deviations=float(np.sqrt(explained[best])),
        burn_time=float(gap[best]),
        burn_jump=of_impulse[best] @ impulses[best],
    )

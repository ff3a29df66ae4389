"""Trajectories by multiple shooting, written once for JAX and for CasADi.

Each function takes a module with `sin` and `cos`, and lists of components that run over time.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

import acgdjax as ax

Name = Literal["cart-pole", "vehicle"]
Parts = list[Any]

_CART, _POLE, _LENGTH, _GRAVITY = 1.0, 0.3, 0.5, 9.81
_WHEELBASE = 1.0
# The centre and the radius of each.
OBSTACLES = [(2.5, 0.3, 0.9), (5.0, -0.8, 1.1), (7.5, 0.6, 0.9)]


class Task(NamedTuple):
    """Go from near `start` to `goal` in `duration`, with the least squared controls.

    The limits are on magnitudes, and each entry of `clearances` must be at least zero.
    """

    rates: Callable[[Any, Parts, Parts], Parts]
    clearances: Callable[[Parts], Parts]
    duration: float
    start: tuple[float, ...]
    spread: tuple[float, ...]
    goal: tuple[float, ...]
    state_limits: tuple[float, ...]
    control_limits: tuple[float, ...]

    def starts(self, count: int, seed: int) -> np.ndarray:
        """Uniform within `spread` of `start`."""
        shares = np.random.default_rng(seed).uniform(-1, 1, (count, len(self.start)))
        return np.array(self.start) + shares * self.spread

    def guess(self, start: Any, horizon: int) -> tuple[Any, Any]:
        """The states on a straight line to the goal, and no controls."""
        shares = np.linspace(0, 1, horizon + 1)[:, None]
        states = (1 - shares) * start[None] + shares * np.array([self.goal])
        return states, np.zeros((horizon, len(self.control_limits)))

    def following(self, xp: Any, state: Parts, control: Parts, horizon: int) -> Parts:
        """One step of the classical Runge-Kutta method."""
        step, slopes = self.duration / horizon, [self.rates(xp, state, control)]
        for share in (0.5, 0.5, 1.0):
            moved = [s + share * step * k for s, k in zip(state, slopes[-1], strict=True)]
            slopes.append(self.rates(xp, moved, control))
        each = zip(state, *slopes, strict=True)
        return [s + step / 6 * (a + 2 * b + 2 * c + d) for s, a, b, c, d in each]

    def effort(self, controls: Any) -> Any:
        """The objective."""
        return self.duration / len(controls) * jnp.sum(controls**2)

    def defects(self, states: Any, controls: Any, start: Any) -> Any:
        """The rows that must be zero."""
        following = self.following(jnp, [*states[:-1].T], [*controls.T], len(controls))
        reached = jnp.concatenate([start[None], jnp.stack(following, axis=1)])
        return jnp.concatenate([states - reached, states[-1:] - np.array([self.goal], float)])

    def margins(self, states: Any) -> Any:
        """The rows that must be at least zero."""
        parts = self.clearances([*states[1:-1].T])
        return jnp.stack(parts, axis=1) if parts else jnp.zeros(0)

    def limits(self, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """Shaped as the states and the controls."""
        states = np.tile(self.state_limits, (horizon + 1, 1))
        return states, np.tile(self.control_limits, (horizon, 1))


def solve(task: Task, horizon: int, start: Any) -> ax.Solution:
    """As a user would write it."""
    return ax.minimize(
        lambda z: task.effort(z[1]),
        task.guess(start, horizon),
        [
            ax.Nonlinear(lambda z: task.defects(z[0], z[1], start), 0, 0),
            ax.Nonlinear(lambda z: task.margins(z[0]), lower=0),
        ],
        domain=tuple(ax.Box(-limit, limit) for limit in task.limits(horizon)),
    )


def _cart_pole(xp: Any, state: Parts, control: Parts) -> Parts:
    """The state is the cart's position, the pole's angle from hanging, and their rates."""
    (_, angle, speed, spin), (force,) = state, control
    sin, cos = xp.sin(angle), xp.cos(angle)
    push = (force + _POLE * sin * (_LENGTH * spin**2 + _GRAVITY * cos)) / (_CART + _POLE * sin**2)
    return [speed, spin, push, -(push * cos + _GRAVITY * sin) / _LENGTH]


def _vehicle(xp: Any, state: Parts, control: Parts) -> Parts:
    """A kinematic bicycle, whose state is its position, heading and speed."""
    (_, _, heading, speed), (acceleration, steering) = state, control
    turn = speed * xp.sin(steering) / xp.cos(steering) / _WHEELBASE
    return [speed * xp.cos(heading), speed * xp.sin(heading), turn, acceleration]


def _no_obstacles(state: Parts) -> Parts:
    return []


def _obstacles(state: Parts) -> Parts:
    return [(state[0] - x) ** 2 + (state[1] - y) ** 2 - radius**2 for x, y, radius in OBSTACLES]


TASKS: dict[Name, Task] = {
    "cart-pole": Task(
        _cart_pole,
        _no_obstacles,
        duration=2.0,
        start=(0, 0, 0, 0),
        spread=(0.5, 0.5, 0.5, 0.5),
        goal=(1, np.pi, 0, 0),
        state_limits=(2, np.inf, np.inf, np.inf),
        control_limits=(12,),
    ),
    "vehicle": Task(
        _vehicle,
        _obstacles,
        duration=8.0,
        start=(0, 0, 0, 1),
        spread=(0.5, 1, 0.4, 0.4),
        goal=(10, 0, 0, 1),
        state_limits=(np.inf, 3, np.inf, 2.5),
        control_limits=(1, 0.7),
    ),
}

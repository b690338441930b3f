"""A Gymnasium environment behind a table or a shield. It needs the extra `gym`."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import SupportsFloat, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._checks import listed
from jaxsym._types import Floats
from jaxsym.controllers.machine import Machine, OutsideWinningSetError
from jaxsym.controllers.stepper import Run
from jaxsym.shields.shield import Shield

try:
    import gymnasium
    from gymnasium import spaces
except ImportError as error:
    raise ImportError('jaxsym.gym needs Gymnasium. Install it with: pip install "jaxsym[gym]"') from error

__all__ = ["Shielded"]

_Info: TypeAlias = dict[str, object]
_ToAction: TypeAlias = Callable[[Floats], ArrayLike]
_MOST_RESETS, _NEWTON_STEPS = 200, 20


class Shielded(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """A Gymnasium environment whose every action passes through a safety filter.

    - `env`: the environment. One of its steps must be one period of the plant.
    - `controller`: a `Controller`, best for the goal `Stay`, or a `Shield`.
    - `state`: a function of the unwrapped environment that gives the state, such as `lambda env: env.state`. By default
      the observation is the state.
    - `action`: a function that turns an input into an action, where they differ.

    The `info` of a step has `action_changed`, and `action_applied`.
    """

    def __init__(
        self,
        env: gymnasium.Env,
        controller: Machine | Shield,
        state: Callable[[gymnasium.Env], ArrayLike] | None = None,
        action: _ToAction | None = None,
    ) -> None:
        if not isinstance(env, gymnasium.Env) or not isinstance(controller, Machine | Shield):
            raise TypeError(
                "Call Shielded(env, controller) with one Gymnasium environment, and a Controller or Shield."
            )
        for name, function in ("state", state), ("action", action):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function, but got {function!r:.80}.")
        if isinstance(controller, Machine) and controller.has_law:
            raise ValueError("This controller's guarantee holds only for its law's own input, so it filters no action.")
        _refuse_autoreset(env)
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, controller=controller, state=state, action=action, _disable_deepcopy=True
        )
        gymnasium.Wrapper.__init__(self, env)
        self.controller, self._state = controller, state
        kind = _Continuous if isinstance(env.action_space, spaces.Box) else _Discrete
        self._actions = kind(env.action_space, controller, action)
        self._run: Run | None = None
        self._observation: object = None

    def reset(self, *, seed: int | None = None, options: _Info | None = None) -> tuple[object, _Info]:
        """A start with no guarantee is drawn again, with a warning; `info["starts_refused"]` counts those."""
        self._run = None
        for refused in range(_MOST_RESETS):
            self._observation, info = self.env.reset(seed=None if refused else seed, options=options)
            if self.controller.contains(x := self._measured()):
                break
        else:
            raise OutsideWinningSetError(
                f"The environment was reset {_MOST_RESETS} times, and each start was outside the winning set; the "
                f"last was {x.tolist()}. Have it start nearer to safety, and check what `state` gives."
            )
        if refused:
            _checks.warn(
                "The environment started outside the winning set, and was reset until it started inside. That changes "
                'the distribution of starts: info["starts_refused"] says by how many.'
            )
        self._run = self.controller.start()
        return self._observation, {**info, "starts_refused": refused}

    def step(self, action: ArrayLike) -> tuple[object, SupportsFloat, bool, bool, _Info]:
        """A state outside the winning set raises `OutsideWinningSetError`: the plant is then not as described."""
        if self._run is None:
            raise gymnasium.error.ResetNeeded("Call env.reset() before env.step().")
        applied = self._actions.filtered(self._run, self._measured(), action)
        self._observation, reward, terminated, truncated, info = self.env.step(applied)
        info = {**info, "action_changed": applied is not action, "action_applied": applied}
        return self._observation, reward, terminated, truncated, info

    def _measured(self) -> Floats:
        given = self._observation if self._state is None else self._state(self.env.unwrapped)
        axes, name = self.controller.grid.ndim, "The observation" if self._state is None else "state(env)"
        if np.size(x := np.asarray(given)) != axes or x.dtype.kind not in "biuf":
            raise ValueError(
                f"{name} is {given!r:.80}, but the plant's state is {axes} numbers. Pass a function that gives "
                "those, such as state=lambda env: env.state."
            )
        return self.controller.grid.states(x.reshape(axes))


def _refuse_autoreset(env: gymnasium.Env) -> None:
    while isinstance(env, gymnasium.Wrapper):
        if isinstance(env, gymnasium.wrappers.Autoreset):
            raise ValueError("An Autoreset inside Shielded would start runs unseen. Write Autoreset(Shielded(...)).")
        env = env.env


class _Actions(abc.ABC):
    """Between an environment's actions and a plant's inputs."""

    def __init__(self, space: gymnasium.Space, controller: Machine | Shield, to_action: _ToAction | None) -> None:
        self.space, self.controller, self._to_action = space, controller, to_action

    @abc.abstractmethod
    def filtered(self, run: Run, x: Floats, action: ArrayLike) -> ArrayLike:
        """The action to apply. If it is not changed, it is the very object."""

    def numbers(self, name: str, action: object) -> Floats:
        values = _checks.floats(name, action)
        if values.size != np.prod(self.space.shape or 1) or np.isnan(values).any():
            raise ValueError(
                f"{name} is {action!r:.80}, which is no action of {self.space}. If inputs and actions differ, pass "
                "action=, a function from the one to the other."
            )
        return values.ravel()

    def of_input(self, u: Floats) -> Floats:
        if self._to_action is None:
            return self.numbers("The input", u)
        return self.numbers(f"action({u.tolist()})", self._to_action(u.copy()))

    def typed(self, values: Floats) -> np.ndarray:
        return values.astype(self.space.dtype).reshape(self.space.shape or ())[()]

    def check(self, u: Floats, is_exact: bool) -> None:
        """The environment would clip such an action, or refuse it, and so void the guarantee."""
        values = self.of_input(u)
        action = self.typed(values)
        if not self.space.contains(action) or (is_exact and (np.ravel(action) != values).any()):
            raise ValueError(
                f"The input {listed(u)} gives the action {listed(values)}, which is not in {self.space}. Use only "
                "inputs that the environment has, or pass action=, a function from an input to its action."
            )


class _Discrete(_Actions):
    """Each listed input is one action."""

    def __init__(self, space: gymnasium.Space, controller: Machine | Shield, to_action: _ToAction | None) -> None:
        super().__init__(space, controller, to_action)
        if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
            raise TypeError(f"The actions must be a Box, Discrete, MultiDiscrete or MultiBinary, but are {space}.")
        if isinstance(controller, Shield) or len(controller.values) > len(controller.inputs):
            raise ValueError(
                f"A shield, or a rate limit, may give any input of a range, and the environment takes only {space}. "
                "Give it continuous actions, or use a table with an input for each action."
            )
        for u in controller.inputs:
            self.check(u, is_exact=True)
        self._table, self._listed = controller, np.array([self.of_input(u) for u in controller.inputs])

    def filtered(self, run: Run, x: Floats, action: ArrayLike) -> ArrayLike:
        inputs, gaps = self._table.inputs, np.abs(self._listed - self.numbers("The action", action)).sum(axis=1)
        # The nearest allowed input itself: the filter might give a point in its slack, which is no action.
        distances = np.linalg.norm(inputs - inputs[gaps.argmin()], axis=1) * (gaps > 0)
        chosen = np.where(self._table.allowed(x, run.memory), distances, np.inf).argmin()
        run(x, wanted=inputs[chosen])
        return self.typed(self._listed[chosen]) if gaps[chosen] else action


class _Continuous(_Actions):
    def __init__(self, space: gymnasium.Space, controller: Machine | Shield, to_action: _ToAction | None) -> None:
        super().__init__(space, controller, to_action)
        assert isinstance(space, spaces.Box)
        if np.dtype(space.dtype).kind != "f" or np.dtype(space.dtype).itemsize < 4:
            raise TypeError(f"Continuous actions must be float32 or float64, but are {space}.")
        lo, hi = controller.input_range
        self._ends, self._middle = (space.low.ravel(), space.high.ravel()), lo / 2 + hi / 2
        self._nudges = np.diag(np.where(hi > lo, hi - lo, 1) / 1024)
        self._centers = self._middle[None] if isinstance(controller, Shield) else controller.values
        for u in self._centers if isinstance(controller, Machine) else (lo, hi):
            self.check(u, is_exact=False)
        if isinstance(controller, Shield) and to_action is not None:
            self._check_rounding(controller)

    def _check_rounding(self, shield: Shield) -> None:
        """A shield allows for an input in float32. An action with an offset may be rounded by more."""
        sides = np.diag(self._nudges)
        steps = (
            sides
            * (np.abs(np.linalg.pinv(self._slopes(u))) @ np.spacing(np.abs(self.of_input(u)).astype(self.space.dtype)))
            for u in shield.input_range
        )
        is_parked = shield.solver.setting.backups.parked.any()
        if any((step > 2 * shield.task.input_rounding).any() for step in steps) or (
            is_parked and self.of_input(0 * sides).any()
        ):
            raise ValueError(
                "action(u) has an offset, so its rounding would change the input by more than the shield allows for. "
                "Write the plant with the action itself as its input."
            )

    def filtered(self, run: Run, x: Floats, action: ArrayLike) -> ArrayLike:
        given = self.numbers("The action", action)
        u = np.asarray(run(x, wanted=self._input_for(np.clip(given, *self._ends))))
        exact = self.of_input(u)
        rounding = 0 if self._to_action is None else 1e-12 * np.abs(self._slopes(u)).sum(axis=1)  # of the inverse
        if (np.abs(exact - given) <= rounding).all():
            return action
        self.check(u, is_exact=False)
        # An input at the edge of what is allowed is rounded inward.
        center = self.of_input(self._centers[np.abs(self._centers - u).sum(axis=1).argmin()])
        rounded, inward = (values.astype(self.space.dtype) for values in (exact, center))
        rounded = np.where((rounded - exact) * (center - exact) < 0, np.nextafter(rounded, inward), rounded)
        return action if (rounded == given).all() else self.typed(rounded)

    def _slopes(self, u: Floats) -> Floats:
        """How the action changes with a small step of each channel, toward the middle of the inputs."""
        signs, here = np.where(u > self._middle, -1, 1), self.of_input(u)
        return np.array([self.of_input(u + nudge) - here for nudge in signs * self._nudges]).T * signs

    def _input_for(self, action: Floats) -> Floats:
        """By Newton's method. Safety does not rest on it, since the action that is applied is that of the input."""
        if self._to_action is None:
            return action
        u, (lo, hi) = self._middle, self.controller.input_range
        for _ in range(_NEWTON_STEPS):
            step = self._nudges @ np.linalg.lstsq(self._slopes(u), action - self.of_input(u), rcond=None)[0]
            u, before = np.clip(u + np.nan_to_num(step), lo, hi), u
            if (u == before).all():
                break
        return u

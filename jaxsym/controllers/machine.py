"""A strategy, run at real states."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from typing import ClassVar, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._runtime import is_traced, standard_promotion
from jaxsym._types import Array, Floats, Integers, Mask, Steps
from jaxsym.controllers.filter import InputBoxes, checked_wish
from jaxsym.controllers.memory import Memory, Packing
from jaxsym.controllers.stepper import Run, Stepper
from jaxsym.controllers.strategy import Strategy
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.space import Space
from jaxsym.plants.actuator import Actuator
from jaxsym.programs.law import FinalLaw, Law

Kind = TypeVar("Kind", bound="Machine")


class OutsideWinningSetError(ValueError):
    """A controller or a shield was asked about a state for which it has no input. `.contains(x)` tests for that."""


class Move(NamedTuple):
    """What the machine does at a sample. The leading axes are those of the states."""

    memory: Array
    u: Array  # (..., m); NaN if the state is outside the winning set
    known: Array  # whether it is inside
    allowed: Array  # (..., ceil(A / 8))
    arrivals: Array  # targets reached at this sample
    completes: Array  # whether the task, or a lap of it, ends here
    finished: Array  # whether nothing more is promised


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Machine(Stepper):
    """Maps a memory and a measured state to the next memory and an input.

    The memory is a packed `Memory`. The strategy chooses an input only where a hold ends. Its tables are over the
    `space`, and the arrays that users see are their parts over the `grid`, at the start of a run.
    """

    grid: Grid
    inputs: Floats  # (M, m)
    tau: float | None  # None for an imported controller, whose file does not say
    kind: str  # a name for people: nothing depends on it
    guarantee: str
    diagnosis: str | None  # why nothing wins, or nothing but the target
    strategy: Strategy
    holds: tuple[int, ...] = (1,)  # action `k` applies input `k % M` for `holds[k // M]` periods
    between_samples: bool = False  # whether the guarantee covers the path
    input_slack: Floats | None = None  # (m,): inputs this near an allowed one keep the guarantee; None if all are 0
    state_labels: tuple[str, ...] | None = None
    input_labels: tuple[str, ...] | None = None
    law: Law | None = None  # with it, `inputs` are commands, and this gives the plant's input
    final: FinalLaw | None = None  # gives the input in the strategy's last mode
    cost: Floats | None = None  # (*shape,): the most that a run pays, and inf where a cell loses; None with no cost
    actuator: Actuator | None = None  # if it is late or slow
    overhang: Floats | None = None  # (n,): see `UnboundedAxis`
    whole_cost: Floats | None = None  # `cost` over the whole space, if that is more than the grid

    initial_memory: ClassVar[int] = 0

    def __post_init__(self) -> None:
        _checks.frozen(self.inputs)
        for cost in self.cost, self.whole_cost:
            if cost is not None:
                _checks.frozen(cost)
        slack = _checks.per_axis("input_slack", self.input_slack, self.inputs.shape[1])
        object.__setattr__(self, "input_slack", _checks.frozen(slack) if slack.any() else None)
        for field, count in ("state_labels", self.grid.ndim), ("input_labels", self.channels):
            names = getattr(self, field)
            if names is None:
                continue
            if not isinstance(names, list | tuple) or [isinstance(name, str) for name in names] != [True] * count:
                raise ValueError(f"{field} must be a list of {count} names, but got {names!r:.80}.")
            object.__setattr__(self, field, tuple(names))
        if self.law is not None and (self.law.table.shape[1] != len(self.inputs) or self.final is not None):
            raise ValueError("The law does not fit the commands.")
        if self.final is not None and (self.final.law.channels != self.channels or self.final.law.table.shape[1] != 1):
            raise ValueError("The final law does not fit the inputs.")
        if self.strategy.labels.shape != self.space.shape:
            raise ValueError("The tables do not fit the grid.")
        if self.memories >= 2**31:
            raise ValueError(
                "The controller's memory would not fit in 32 bits: it has too many modes, inputs and periods of a "
                "hold. Use shorter holds."
            )

    @property
    def channels(self) -> int:
        """Of the input that the plant gets."""
        return self.inputs.shape[1] if self.law is None else self.law.channels

    @property
    def input_range(self) -> tuple[Floats, Floats]:
        return self.inputs.min(axis=0), self.inputs.max(axis=0)

    @property
    def has_law(self) -> bool:
        return self.law is not None or self.final is not None

    @property
    def actions(self) -> int:
        return len(self.inputs) * len(self.holds)

    @functools.cached_property
    def space(self) -> Space:
        return Space(self.grid, self.overhang, 0 if self.actuator is None else len(self.inputs))

    @functools.cached_property
    def packing(self) -> Packing:
        modes, count = self.strategy.modes, len(self.inputs)
        if self.actuator is None:
            return Packing(modes, 1 if self.holds == (1,) else count, self.holds[-1], 1, 0)
        longest = self.actuator.ramps.shape[2]
        return Packing(modes, count, self.holds[-1], count * longest if longest > 1 else 1, self.actuator.rest)

    @property
    def memories(self) -> int:
        """The memory is always less than this."""
        return self.packing.size

    @property
    def values(self) -> Floats:
        """(V, m): the listed inputs, and then those that a rate limit makes it return between them."""
        return self.inputs if self.actuator is None else self.actuator.values

    @functools.cached_property
    def whole_steps(self) -> Steps:
        """`steps` over the whole space."""
        return _checks.frozen(self.strategy.steps_from(0))

    @functools.cached_property
    def steps(self) -> Steps:
        """The worst case in periods to the (last) target: 0 for `Stay`, and -1 where a cell loses."""
        return self.space.own(self.whole_steps, self.packing.rest)

    def steps_with(self, acting: ArrayLike) -> Steps:
        """`steps`, for a run that starts while this listed input is acting."""
        if np.ndim(index := self._index_of(acting)):
            raise ValueError(f"acting must be one input, but got {acting!r:.80}.")
        return self.space.own(self.whole_steps, int(index))

    def _index_of(self, acting: ArrayLike) -> Integers:
        if self.actuator is None:
            raise ValueError("This controller has no delay and no rate limit, so `acting` has no effect. Leave it out.")
        return self.actuator.index_of(acting)

    @functools.cached_property
    def winning(self) -> Mask:
        """The cells from which the guarantee holds, with the initial memory."""
        return _checks.frozen(self.steps >= 0)

    @property
    def legs(self) -> int:
        return len(self.strategy.in_target)

    @property
    def volume(self) -> float:
        return self.grid.volume(self.winning)

    @functools.cached_property
    def targets(self) -> Mask:
        """Masks (legs, *grid.shape) of the cells in which a leg ends."""
        masks = map(self.strategy.labelled, self.strategy.in_target)
        return _checks.frozen(np.stack([self.space.own(mask, self.packing.rest) for mask in masks]))

    def hurries(self) -> bool:
        """Whether any table allows a hold that is too short for its change of input."""
        if self.actuator is None:
            return False
        allowed = self.strategy.allowed
        by_acting = np.bitwise_or.reduce(allowed, axis=(0, *range(2, allowed.ndim - 1)))
        actions = np.unpackbits(by_acting, axis=-1, count=self.actions, bitorder="little").view(bool)
        return bool((actions & ~self.actuator.possible(self.holds)).any())

    def as_a(self, kind: type[Kind]) -> Kind:
        return kind(*(getattr(self, field.name) for field in dataclasses.fields(self)))

    def contains(self, x: ArrayLike, memory: ArrayLike = 0) -> Array:
        """Whether the state `x` (n,), or each of the states (..., n), is in the winning set.

        That is for the start of a run. For a later sample, pass the run's `memory`.
        """
        return self.move(memory, x).known

    @standard_promotion()
    def allowed(self, x: ArrayLike, memory: ArrayLike = 0) -> Array:
        """A mask (..., M) of the listed inputs that keep the guarantee at `x`, each if it is held for long enough.

        `memory` is the run's, by default that of its start. Under a rate limit, these are the inputs to ramp to. Once
        the law of `Converge` has taken over, the mask is empty.
        """
        move = self.move(memory, x)
        inputs = self._inputs_of(move.allowed)
        if self.final is None:
            return inputs
        return inputs & (self.packing.unpack(move.memory).mode < self.strategy.modes - 1)[..., None]

    def _inputs_of(self, octets: Array) -> Array:
        xp = jnp if is_traced(octets) else np
        actions = xp.unpackbits(octets, axis=-1, count=self.actions, bitorder="little") != 0
        return actions.reshape(*octets.shape[:-1], len(self.holds), len(self.inputs)).any(axis=-2)

    def __call__(self, x: ArrayLike, memory: ArrayLike | None = None, *, wanted: ArrayLike | None = None) -> Array:
        """The input for the state `x`, as `step` gives it, for a controller that needs no memory.

        With holds, a delay, a rate limit, `Converge` or a formula that must remember, this raises `ValueError` unless
        you pass the `memory`: use `start`. For `Visit` it warns, and answers for the first set. `wanted` is a wish to
        filter.
        """
        if memory is None and (what := self._remembers()):
            raise ValueError(
                f"This controller {what}, so controller(x) alone would void its guarantee. "
                "Call `run = controller.start()` once and `u = run(x)` at every sample, or use controller.step."
            )
        if memory is None and self.legs > 1:
            warnings.warn(
                "controller(x) answers for the start of the sequence, and remembers nothing. To follow the "
                "sequence, use `run = controller.start()` and `u = run(x)`, or controller.step.",
                stacklevel=2,
            )
        return self.step(0 if memory is None else memory, x, wanted=wanted)[1]

    def _remembers(self) -> str | None:
        """Why the guarantee rests on the memory. A sequence of targets is left out: it only warns."""
        if self.final is not None:
            return "must remember that its law took over"
        if self.actuator is not None:
            return "must remember which input is acting"
        if self.holds != (1,):
            return "holds inputs for several periods"
        if self.legs == 1 and self.strategy.needs_memory:
            return "must remember how far its goal has come"
        return None

    def start(self, acting: ArrayLike | None = None) -> Run:
        """A function `u = run(x)` or `run(x, wanted=wish)` that calls `step`, and keeps the memory.

        Call it once at every sample, with a state or a batch of states.

        With a delay or a rate limit, `acting` is the listed input (m,) or (..., m) that acts as the run starts. By
        default it is the one of least norm. `run.memory` is then the memory for `step` and `contains`.
        """
        if acting is None:
            return Run(self, self.initial_memory)
        index = self._index_of(acting)
        return Run(self, self.packing.pack(Memory(0 * index, index, 0 * index, 0 * index)))

    def step(self, memory: ArrayLike, x: ArrayLike, *, wanted: ArrayLike | None = None) -> tuple[Array, Array]:
        """The next memory, and the input for this sample. It is pure, so it works under `jit`, `vmap` and `scan`.

        - `memory`: what the last call returned. Start from `controller.initial_memory`, which is 0.
        - `x`: the measured state (n,), or states (..., n).
        - `wanted`: another controller's wish, (m,) or (..., m). Without it, the result is the allowed input of least
          norm.

        A wish within `input_slack` of an allowed input comes back bit for bit. Any other becomes the nearest input that
        is, by Euclidean distance; a tie goes to the listed input of least norm. During a hold, only the held input is
        allowed. The whole guarantee holds behind this filter, so under `Reach` only wishes that make progress pass, and
        `Stay` leaves the most freedom.

        Outside the winning set, a plain call raises `OutsideWinningSetError`, and a NaN wish raises `ValueError`. Under
        a JAX transformation the first gives NaN and the second is ignored, and a wish is first rounded to JAX's float
        type.
        """
        move = self.move(memory, x, wanted=wanted)
        if not is_traced(move.known) and not move.known.all():
            raise OutsideWinningSetError(self._why_outside(self.grid.states(x), np.asarray(move.known)))
        return move.memory, move.u

    @standard_promotion()
    def move(self, memory: ArrayLike, x: ArrayLike, *, wanted: ArrayLike | None = None) -> Move:
        """All that happens at a sample. Unlike `step`, this takes any state."""
        xp, strategy = jnp if is_traced(memory, x, wanted) else np, self.strategy
        if wanted is not None and self.has_law:
            raise ValueError(
                "This controller's guarantee holds only for its law's own input, so it cannot filter a wish. Leave "
                "`wanted` out."
            )
        cells, memory = self.space.extended.locate(x), xp.asarray(memory)
        valid = (memory >= 0) & (memory < self.memories)
        if memory.dtype.kind not in "iu" or (xp is np and not valid.all()):
            raise ValueError(f"memory must be a whole number from 0 to {self.memories - 1}. Start from 0.")
        valid = valid & (cells >= 0).all(axis=-1)
        wish = None if wanted is None else checked_wish(xp, wanted, self.inputs.shape[1], valid.shape)
        if wish is not None:
            valid = xp.broadcast_to(valid, wish.shape[:-1])
        mode, held, periods, ramp = self.packing.unpack(xp.where(valid, memory, 0).astype(np.int32))
        reads = valid & (periods == 0)

        cell = tuple(xp.maximum(cells[..., i], 0) for i in range(self.grid.ndim))
        cell = cell if self.actuator is None else (held, *cell)
        move = mode, xp.asarray(strategy.labels)[cell]
        moves = reads if strategy.watches is None else reads | (valid & xp.asarray(strategy.watches)[move])
        mode = xp.where(moves, xp.asarray(strategy.next_mode)[move], mode)
        allowed = xp.where(reads[..., None], xp.asarray(strategy.allowed)[(xp.asarray(strategy.table)[mode], *cell)], 0)
        if self.holds != (1,):
            only_held = (np.arange(allowed.shape[-1]) == held[..., None] // 8) << held[..., None] % 8
            allowed = xp.where((periods > 0)[..., None], only_held.astype(np.uint8), allowed)

        action = self.choose(allowed if wish is None else self._nearest(allowed, wish))
        known, (length, chosen) = action < self.actions, xp.divmod(action, len(self.inputs))
        periods = xp.where(reads, xp.asarray([*self.holds, 1])[length], periods) - 1
        if self.actuator is None:
            row, following = chosen, Memory(mode, xp.where(periods > 0, chosen, 0), periods, ramp)
        else:
            chosen = xp.where(known, chosen, held)
            row, ramp = self.actuator.ramping(xp.where(reads | (ramp == 0), held, ramp), chosen)
            following = Memory(mode, chosen, periods, ramp)
        u = xp.asarray(self.values.copy())[row]
        if self.has_law:
            # A float32 reading of the grid's end may lie beyond it, where the law need not be defined.
            states, grid = xp.asarray(x, float).reshape(*cells.shape), self.space.extended
            states = xp.where(~np.array(grid.periodic) & (states < grid.lo), grid.lo, states)
            states = xp.where(~np.array(grid.periodic) & (states > grid.hi), grid.hi, states)
            states = grid.snap(states)
            if self.law is not None:
                u = self.law(states, chosen)
            if self.final is not None:
                u = xp.where((mode == strategy.modes - 1)[..., None], self.final.law(states, 0), u)
        if wish is not None:
            u = self._boxes[wish.dtype].clip(row, wish, default=u)
        return Move(
            xp.where(valid, self.packing.pack(following), memory).astype(xp.promote_types(memory.dtype, np.int32))[()],
            xp.where(known[..., None], u, np.nan),
            known,
            allowed,
            xp.where(moves, xp.asarray(strategy.arrivals)[move], 0),
            moves & xp.asarray(strategy.completes)[move],
            valid & xp.asarray(strategy.finished)[mode],
        )

    def _nearest(self, allowed: Array, wish: Array) -> Array:
        """Those of the `allowed` actions (..., ceil(A / 8)) that come nearest to the wish."""
        xp = jnp if is_traced(allowed, wish) else np
        inputs = self._boxes[wish.dtype].first(len(self.inputs)).nearest(self._inputs_of(allowed), wish)
        return allowed & xp.packbits(xp.tile(inputs, len(self.holds)), axis=-1, bitorder="little")

    @functools.cached_property
    def _boxes(self) -> dict[np.dtype, InputBoxes]:
        dtypes = np.dtype(np.float32), np.dtype(np.float64)
        return {dtype: InputBoxes.around(self.values, self.input_slack, dtype) for dtype in dtypes}

    @standard_promotion()
    def choose(self, allowed: Array) -> Array:
        """The action that is applied, of those `allowed` (..., ceil(A / 8)); A if there is none."""
        xp = jnp if is_traced(allowed) else np
        order, places = map(xp.asarray, self._ranking)
        if xp is np and allowed.size > len(places) ** 2:  # far quicker than a reduction along a short axis
            return order[functools.reduce(np.minimum, (best[allowed[..., k]] for k, best in enumerate(places)))]
        return order[places[xp.arange(len(places)), allowed].min(axis=-1)]

    @functools.cached_property
    def preference(self) -> Integers:
        """The actions by rising norm, and then by rising hold."""
        return _checks.frozen(np.argsort(np.tile(np.square(self.inputs).sum(axis=1), len(self.holds)), kind="stable"))

    @functools.cached_property
    def _ranking(self) -> tuple[np.ndarray, np.ndarray]:
        """The preference, then A; and the best place in that list for each octet and value."""
        count, order = self.actions, self.preference
        places = np.pad(np.argsort(order), (0, -count % 8), constant_values=count).astype(np.int32)
        bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little") != 0
        return np.append(order, count).astype(np.int32), np.where(bits, places.reshape(-1, 1, 8), count).min(axis=-1)

    def _why_outside(self, states: np.ndarray, known: np.ndarray) -> str:
        state = np.broadcast_to(states, (*known.shape, self.grid.ndim))[~known][0]
        unlisted = ", not at a listed value" if self.grid.finite else ""
        where = "" if (self.grid.locate(state) >= 0).all() else f" (it is off the grid{unlisted}, or NaN)"
        share = f" So are {np.count_nonzero(~known):,} of the {known.size:,} states." if known.ndim else ""
        advice = self.diagnosis or "Test states with controller.contains(x), or refine the grid to win more."
        if self.actuator is not None:
            rest = _checks.listed(self.inputs[self.actuator.rest])
            advice += f" A run is taken to start with the input {rest} acting. If another was, use start(acting=...)."
        return f"The state {state.tolist()} is outside the winning set{where}.{share} {advice}"

    def __repr__(self) -> str:
        won, worst = np.count_nonzero(self.winning), int(self.steps.max())
        text = f"{self.kind.replace('_', ' ')}, wins {won:,} of {self.grid.size:,} cells, {len(self.inputs)} inputs"
        if self.holds != (1,):
            text += f", held up to {self.holds[-1]} periods"
        if worst > 0:
            text += f", at most {worst} steps"
        if self.diagnosis:
            text += f". {self.diagnosis}"
        return f"{type(self).__name__}({text})"

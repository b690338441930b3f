"""Splitting a jaxpr into scalar expressions. Each of its arrays becomes an array of node names."""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence

import jax
import numpy as np
from jax.extend import core, source_info_util

from jaxsym.programs import arrays, composites, primitives
from jaxsym.programs.expression import Graph
from jaxsym.programs.known import Known, is_computable, is_real
from jaxsym.programs.linear import Solver
from jaxsym.programs.primitives import aval_of

CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "core_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "remat2",
    "checkpoint",
)
_LONGEST_SCAN = 1000
_MOST_CHOICES = 150


class Tracer:
    """Adds a function's operations to `graph`, for a list of `inputs` input values."""

    def __init__(self, graph: Graph, inputs: int, advice: str) -> None:
        self.graph = graph
        self._inputs = inputs
        self._advice = advice
        self._line = ""
        self._arguments: dict[str, np.ndarray] = {}
        self._cases: dict[Hashable, Sequence[np.ndarray]] = {}  # for a choice among uncovered values, its branches
        self._known = Known(graph, inputs, self._refuse)
        self._solver = Solver(graph, self._refuse)

    def trace(
        self, jaxpr: core.ClosedJaxpr, axes: int, inputs: np.ndarray | None = None, loose: Sequence[int] = ()
    ) -> list[int]:
        """The expressions for a function of the state, of the input if there are `inputs`, and perhaps of `w`.

        The `loose` channels of the input, and then the entries of `w`, are leaves numbered after the states.
        """
        leaves = map(self.graph.state, itertools.count())
        self._arguments = {"x": np.array([next(leaves) for _ in range(axes)])}
        if inputs is not None:
            self._arguments["u"] = self._known.tabulate(inputs)
            self._arguments["u"][list(loose)] = [next(leaves) for _ in loose]
        if len(jaxpr.in_avals) == 3:
            self._arguments["w"] = np.array([next(leaves) for _ in range(jaxpr.in_avals[2].size)])
        return self._known.unsigned(self.run(jaxpr, list(self._arguments.values()))[0]).tolist()

    def run(self, function: core.Jaxpr | core.ClosedJaxpr, args: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr = getattr(function, "jaxpr", function)
        consts = dict(zip(jaxpr.constvars, getattr(function, "consts", ())))
        names = dict(zip(jaxpr.invars, args))

        def read(atom: core.Var | core.Literal) -> np.ndarray:
            if isinstance(atom, core.Literal):
                return self._known.constants(atom.val)
            if atom not in names:  # only now is there a line to blame
                names[atom] = self._known.constants(consts[atom])
            return names[atom]

        caller = self._line
        floats: dict[core.Var, np.ndarray] = {}  # for the bits of a float, that float
        for eqn in jaxpr.eqns:
            self._line = source_info_util.summarize(eqn.source_info) or caller
            operands = [read(atom) for atom in eqn.invars]
            if eqn.primitive.name == "bitcast_convert_type" and _keeps_float_bits(eqn):
                floats[eqn.outvars[0]] = operands[0]
            results = self._sign_bits(eqn, operands, floats) or self._equation(eqn, operands)
            names.update(zip(eqn.outvars, map(np.asarray, results)))
        self._line = caller
        return [read(atom) for atom in jaxpr.outvars]

    def _sign_bits(
        self, eqn: core.JaxprEqn, args: list[np.ndarray], floats: dict[core.Var, np.ndarray]
    ) -> Sequence[np.ndarray]:
        """The result, if `eqn` shifts all but the sign out of a float's bits, as `signbit` does: -1 or 0."""
        bits = eqn.invars[0] if eqn.primitive.name == "shift_right_arithmetic" else None
        if not isinstance(bits, core.Var) or bits not in floats:
            return []
        graph = self.graph
        if self._known.holds(floats[bits]) and graph.zero not in floats[bits]:
            return []
        if any(graph.value(shift) != 8 * aval_of(bits).dtype.itemsize - 1 for shift in args[1].flat):
            return []

        def shifted(a: int, _: int) -> int:
            if a == graph.zero:  # as from `0 * x`
                return self._refuse("`signbit` or `copysign` of a term that is always zero, and may be -0")
            return graph("neg", arrays.sign_bit(graph, a))

        return [primitives.each(shifted, floats[bits], args[1])]

    def _refuse(self, what: str) -> int:
        return self.graph.unsupported(
            f"Interval arithmetic does not cover {what}, used at {self._line}. {self._advice}"
        )

    def _equation(self, eqn: core.JaxprEqn, args: list[np.ndarray]) -> Sequence[np.ndarray]:
        graph = self.graph
        if not eqn.outvars:
            return []
        try:
            return self._translate(eqn, args)
        except primitives.Refused as refusal:
            # The first refusal on a path is the one to report.
            earlier = [n for arg in args for n in arg.flat if graph.nodes[n].op == "unsupported"]
            message = graph.nodes[earlier[0] if earlier else self._refuse(str(refusal))].detail
            entries = [np.zeros(getattr(var.aval, "shape", ()), int) for var in eqn.outvars]
            return [primitives.each(lambda _: graph.unsupported(message), result) for result in entries]

    def _translate(self, eqn: core.JaxprEqn, args: list[np.ndarray]) -> Sequence[np.ndarray]:
        name, params, graph, known = eqn.primitive.name, eqn.params, self.graph, self._known
        avals = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
        real, stateless = all(map(is_real, avals)), all(map(known.holds, args))
        plain = list(map(known.unsigned, args))
        if name in ("dynamic_slice", "gather") and args[1].size == 1:
            self._check_index(args[0], graph.value(args[1].item()))
        if name in CALLS:
            whole = composites.recognise(graph, eqn, plain) if real and not stateless else None
            return self.run(params.get("jaxpr") or params["call_jaxpr"], args) if whole is None else [whole]
        # A mere move of numbers is done on their names, which keeps constants apart from terms of the input.
        moves_numbers = name in primitives.MOVES and not _combines(eqn) and all(map(known.is_number, args))
        computable = stateless and not moves_numbers and all(map(is_computable, avals))
        if computable and (results := known.compute(eqn, args, self._line)) is not None:
            if name == "lu":
                self._solver.remember(plain[0], results[0], results[2])
            return results
        if name == "cond":
            return self._branches(eqn, args[0], args[1:])
        if name == "scan" and params["length"] <= _LONGEST_SCAN:
            return self._scan(eqn, args)
        if name == "custom_linear_solve":
            return self._solve(eqn, args)
        if not real:
            raise primitives.Refused(f"`{name}` on values that are not real numbers")
        if (results := self._solver.follow(eqn, plain, lambda operands: self._move(eqn, operands)[0])) is not None:
            return results
        if name in primitives.MOVES:
            return self._move(eqn, args)
        if name in arrays.RULES:
            return arrays.RULES[name](graph, eqn, plain)
        if (expansion := _expand(eqn)) is not None:
            return self.run(expansion, args)
        return [primitives.apply(graph, eqn, plain)]

    def _move(self, eqn: core.JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
        """An operation that only rearranges entries is done on their names."""
        name, graph, known = eqn.primitive.name, self.graph, self._known
        positions = range(len(args))[primitives.MOVES[name]]
        if not positions:
            return primitives.rearrange(eqn, args)
        indices = [args[i] for i in positions]
        if not all(map(known.is_number, indices)):
            args = list(map(known.unsigned, args))
            found = arrays.look_up(graph, eqn, args)
            return [self._try_every_index(eqn, args, positions) if found is None else found]
        if name in primitives.ACCUMULATES:
            return [self._accumulate(eqn, list(map(known.unsigned, args)))]
        if _combines(eqn):
            raise primitives.Refused("`.at[].apply`; write `x.at[i].set(function(x[i]))`")

        values = [
            known.values(arg, aval_of(atom).dtype) if i in positions else arg[None].astype(float)
            for i, (arg, atom) in enumerate(zip(args, eqn.invars))
        ]
        changes = {}
        if name == "gather":
            changes["fill_value"] = float(arrays.fill_of(graph, eqn))
        return [self._by_input(known.bind(eqn, values, **changes)[0].astype(int), known.varies(indices))]

    def _try_every_index(self, eqn: core.JaxprEqn, args: list[np.ndarray], positions: range) -> np.ndarray:
        """An index that depends on the state is a choice among its values. Beyond either end, all act alike."""
        graph, values = self.graph, range(-1, max(args[0].shape) + 1)
        unknown = sorted({n for i in positions for n in args[i].flat if not self._known.is_number(np.array(n))})
        if len(values) ** len(unknown) > _MOST_CHOICES:
            raise primitives.Refused(f"an index into a large table that depends on the state (`{eqn.primitive.name}`)")
        cases = []
        for value in values:
            fixed = [
                np.where(arg == unknown[0], graph.constant(value), arg) if i in positions else arg
                for i, arg in enumerate(args)
            ]
            cases.append(self._move(eqn, fixed)[0])
        return primitives.select(graph, np.array(graph("add", unknown[0], graph.one)), cases, False)

    def _check_index(self, array: np.ndarray, index: float | None) -> None:
        """JAX clamps an index that is out of range, so a plant on too few axes would run in silence."""
        for name, vector in self._arguments.items():
            if array is vector and index is not None and not 0 <= index < len(vector):
                missing = "an axis to the grid" if name == "x" else "a column to inputs"
                raise ValueError(
                    f"{self._line} reads {name}[{int(index if index > 0 else index - len(vector))}], but {name} has "
                    f"shape {vector.shape}. Fix the index, or add {missing}."
                )

    def _accumulate(self, eqn: core.JaxprEqn, args: list[np.ndarray]) -> np.ndarray:
        """A scatter that combines: find where each update lands, by adding it alone to zeros."""
        graph, (result, indices, updates) = self.graph, args
        primitives.check_arithmetic(eqn)
        op, neutral = primitives.ACCUMULATES[eqn.primitive.name]
        layout = {key: eqn.params[key] for key in ("dimension_numbers", "mode")}
        land: Callable[..., jax.Array] = functools.partial(jax.lax.scatter_add, np.zeros(result.shape), **layout)
        units = np.eye(updates.size).reshape(-1, *updates.shape)
        places = self._known.values(indices, aval_of(eqn.invars[1]).dtype)
        hits = np.asarray(jax.vmap(jax.vmap(land, (0, None)), (None, 0))(places, units))
        for update, hit in zip(updates.flat, hits):
            terms = self._by_input(np.where(hit, update, graph.constant(neutral)), self._known.varies([indices]))
            combine = lambda old, new: old if graph.value(new) == neutral else graph(op, old, new)  # noqa: E731, B023
            result = primitives.each(combine, result, terms)
        return primitives.unwrapped(graph, eqn, result)

    def _by_input(self, names: np.ndarray, varies: bool) -> np.ndarray:
        """Expressions that equal `names[k]` under input k."""
        if not varies:
            return names[0]
        graph, results = self.graph, []
        for column in names.reshape(len(names), -1).T:
            distinct, places = np.unique(column, return_inverse=True)
            if self._known.is_number(distinct):
                values = np.broadcast_to(self._known.values(distinct, np.dtype(float)), (self._inputs, len(distinct)))
                results.append(graph.tabulate(values[np.arange(self._inputs), places]))
                continue
            column = self._known.unsigned(column)
            result, *others = np.unique(column)
            for other in others:
                result = graph("where", graph.tabulate(column == other), other, result)
            results.append(result)
        return np.array(results, int).reshape(names.shape[1:])

    def _branches(self, eqn: core.JaxprEqn, index: np.ndarray, args: list[np.ndarray]) -> list[np.ndarray]:
        """A branch gets what the same branch of an earlier `cond` gave. `grad` hands on a solve's factors so."""
        graph, count = self.graph, len(eqn.params["branches"])
        earlier = [self._cases.get((int(index), count, arg.shape, *arg.flat), [arg] * count) for arg in args]
        branches = [
            list(map(self._known.unsigned, self.run(branch, [cases[k] for cases in earlier])))
            for k, branch in enumerate(eqn.params["branches"])
        ]
        results = [np.asarray(primitives.select(graph, index, cases, False)) for cases in zip(*branches)]
        for result, cases in zip(results, zip(*branches)):
            if all(graph.nodes[name].op == "where" and graph.axes[name] < 0 for name in result.flat):
                self._cases[int(index), count, result.shape, *result.flat] = cases
        return results

    def _scan(self, eqn: core.JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
        params = eqn.params
        # What is scanned over, or stacked, has one axis more outside the body than inside it.
        body = params["jaxpr"]
        carried = sum(aval_of(var).ndim == aval.ndim for var, aval in zip(eqn.outvars, body.out_avals, strict=True))
        fixed = sum(arg.ndim == aval.ndim for arg, aval in zip(args, body.in_avals, strict=True)) - carried
        carry = args[fixed : fixed + carried]
        stacked = [np.zeros(aval_of(var).shape, int) for var in eqn.outvars[carried:]]
        for step in range(params["length"])[:: -1 if params["reverse"] else 1]:
            slices = [np.asarray(arg[step]) for arg in args[fixed + carried :]]
            results = self.run(body, [*args[:fixed], *carry, *slices])
            carry = results[:carried]
            for stack, result in zip(stacked, results[carried:]):
                stack[step] = result
        return [*carry, *stacked]

    def _solve(self, eqn: core.JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
        """The result is whatever the solver gives. Nothing says that it solves the system that it was handed."""
        lengths, solver = eqn.params["const_lengths"], eqn.params["jaxprs"].solve
        consts, sides = args[lengths.matvec + lengths.vecmat :][: lengths.solve], args[sum(lengths) :]
        if (stand_ins := self._solver.as_stand_ins(consts)) is not None:
            results = self.run(solver, [*stand_ins, *sides])
            if all(self.graph.axes[name] >= 0 for result in results for name in result.flat):
                return results
        return self.run(solver, [*consts, *sides])


def _combines(eqn: core.JaxprEqn) -> bool:
    """Whether this is a scatter that does more than overwrite."""
    if eqn.primitive.name != "scatter" or eqn.params["update_jaxpr"] is None:
        return eqn.primitive.name in primitives.ACCUMULATES
    update = getattr(eqn.params["update_jaxpr"], "jaxpr", eqn.params["update_jaxpr"])
    return update.outvars[0] is not update.invars[-1]


def _expand(eqn: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """The operation in terms of simpler ones, if it is one that JAX itself expands before compiling."""
    avals = [atom.aval for atom in eqn.invars]
    if not eqn.primitive.is_high(*avals, **eqn.params):
        return None
    traced = jax.jit(functools.partial(eqn.primitive.bind, **eqn.params)).trace(*avals)
    return traced.lojax.jaxpr if hasattr(traced, "lojax") else None


def _keeps_float_bits(eqn: core.JaxprEqn) -> bool:
    source, result = aval_of(eqn.invars[0]).dtype, aval_of(eqn.outvars[0]).dtype
    return source.kind == "f" and result.kind == "i" and source.itemsize == result.itemsize

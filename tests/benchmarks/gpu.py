"""Compile the hot functions for a T4 and an A100, with no device. docs/gpu.md has the packages that this needs.

Exits with 1 on a spill, a copy of the table, or an approximate instruction whose error is not accounted for.
"""

import argparse
import collections
import contextlib
import functools
import os
import re
import sys
from unittest import mock

os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", JAX_ENABLE_COMPILATION_CACHE="0")

import deviceless
import jax
import jax.numpy as jnp
import numpy as np
from measure import heading, row

import jaxsym as js
from jaxsym import examples
from jaxsym._runtime import Placement, float64
from jaxsym.abstraction.kernels import Kernels
from jaxsym.bounds import block_trials
from jaxsym.checks import arithmetic
from jaxsym.examples import quadrotor, upright
from jaxsym.games.arena import Arena
from jaxsym.programs.points import pinned

# docs/gpu.md says why the margins cover these.
ACCOUNTED_FOR = {"div.full.f32", "sqrt.approx.f32"}
# The errors of these are covered only as steps of libdevice's functions, which refine them.
INSIDE_FUNCTIONS = {
    *(f"{name}.approx{flush}.f32" for name in ("ex2", "lg2", "rcp") for flush in ("", ".ftz")),
    *("rsqrt.approx.ftz.f32", "rsqrt.approx.ftz.f64", "rcp.approx.ftz.f64"),
}
FROM_LIBDEVICE = {np.float32: "cbrt exp expm1 log log1p tan asin acos atan2 pow asinh acosh".split()}
FROM_LIBDEVICE[np.float64] = [*FROM_LIBDEVICE[np.float32], "tanh", "erf"]
LARGE_TABLE = 2**28  # bytes. A batch's own memory would hide the copy of a smaller one.
BOX_TESTS = {"CellTest", "NarrowTest", "RowTest"}
PROBLEMS = {
    "upright": lambda: upright.make(2049).replace(bound=js.Validated()),
    "upright, by hand": lambda: upright.make(2049),
    "vehicle, float32": lambda: examples.load("vehicle").replace(bound=js.Validated("float32")),
    "pursuit": lambda: examples.load("pursuit"),
    "least energy": lambda: with_cost(examples.load("least-energy")),
    "balance, holds": lambda: examples.load("balance").replace(eta=0.01, bound=js.Validated(), holds=[1, 2, 4]),
    "upright, float32": lambda: upright.make(2049).replace(bound=js.Validated("float32")),
    "upright, not stored": lambda: upright.make(2049).replace(bound=js.Validated(), memory=1),
    "upright, late": lambda: upright.make(513, 5).replace(bound=js.Validated(), delay=0.15),
    "dcdc": lambda: examples.load("dcdc").replace(bound=js.Validated()),
    "aircraft": lambda: examples.load("aircraft").replace(bound=js.Validated()),
    "cart-pole": lambda: examples.load("cart-pole").replace(bound=js.Validated()),
}
SHORT = list(PROBLEMS)[:5]
SHIELDS = {
    "a pendulum": lambda: js.Shield(
        js.System(lambda x, u: [x[1], 9.81 * jnp.sin(x[0]) + u[0]], [0, 0.1]),
        *(js.Box([-1, -3], [1, 3]), js.Box([-5], [5]), 0.05, [0, 0]),
        between_samples=True,
    ),
    "the quadrotor": quadrotor.make_shield,
}
Call = collections.namedtuple("Call", "function args keywords")


def with_cost(problem):
    return problem.replace(spec=js.Reach(problem.spec.target, cost=lambda x, u: u[0] ** 2 + x[1] ** 2))


class GameReachedError(Exception):
    """A game cannot be played on made-up boxes, so its first call ends the solve."""


class Spy:
    """Stands in for a jitted function, and notes each new kind of call. Boxes are made up, and all `width` wide."""

    def __init__(self, function, calls, width):
        self.function, self.calls, self.width, self.answers = function, calls, width, {}

    def __call__(self, *args, **keywords):
        key = self.function.__name__, *map(kind, jax.tree.leaves((args, keywords)))
        self.calls.setdefault(key, Call(self.function, args, keywords))
        if self.function.__name__ in ("play", "_play"):
            raise GameReachedError
        if sys._getframe(1).f_globals["__name__"] == block_trials.__name__:  # these answers decide which code is next
            return self.function(*args, **keywords)
        if key not in self.answers:
            traced = self.function.trace(*args, **keywords)
            if any(argument.donated for argument in jax.tree.leaves(traced.args_info)):
                self.answers[key] = next(x for x in args if isinstance(x, jax.ShapeDtypeStruct))
            else:
                self.answers[key] = jax.tree.map(lambda x: jnp.full(x.shape, self.width, x.dtype), traced.out_info)
        return self.answers[key]


def kind(argument):
    if deviceless.is_array(argument):
        return argument.shape, argument.dtype
    return float if isinstance(argument, float) else argument


def hot_functions():
    """The modules and names of the jitted functions that abstract and play. Sets and holds are worked out for real."""
    pattern = r"jaxsym\.(games|abstraction|bounds)\.(?!holds)"
    modules = [module for name, module in list(sys.modules.items()) if re.match(pattern, name)]
    return [(part, name) for part in modules for name, f in vars(part).items() if isinstance(f, jax.stages.Wrapped)]


def calls_of(problem, gpu):
    """The calls that solving `problem` would make on that GPU, and the bytes of its table, which is never made."""
    calls, tables = {}, [0]
    width = 1 if all(axis.uniform for axis in problem.grid.axes) else 100  # a logarithmic grid has wide boxes

    def zeros(placement, shape, dtype):
        table = jax.ShapeDtypeStruct(shape, dtype, sharding=jax.sharding.SingleDeviceSharding(placement.devices[0]))
        tables.append(size(table))
        return table

    with contextlib.ExitStack() as stack:
        pretence = {"on_cpu": False, "memory": lambda _: deviceless.GPUS[gpu].memory * 3 // 4, "zeros": zeros}
        stack.enter_context(mock.patch.multiple(Placement, **pretence))
        # Nothing is to be compiled ahead for the CPU.
        stack.enter_context(mock.patch.object(Kernels, "traced", lambda _: lambda: None))
        stack.enter_context(mock.patch.object(Arena, "_compile"))
        for module, name in hot_functions():
            stack.enter_context(mock.patch.object(module, name, Spy(getattr(module, name), calls, width)))
        model = problem.abstract()
        with contextlib.suppress(GameReachedError):
            js.synthesize(model, problem.spec, progress=False)
        cells = np.zeros(model.space.shape, bool)
        cells.flat[0] = True
        with float64():  # as the certificate check and the counts read the table
            model.table.boxes(np.zeros(1, int), np.zeros(1, int))
            list(model.table.read(cells))
    return calls, max(tables)


def size(array):
    return array.size * array.dtype.itemsize


def faults(code, call, table):
    given = any(deviceless.is_array(x) and size(x) == table for x in jax.tree.leaves(call.args))
    if code.spilled:
        yield f"spills {code.spilled} bytes"
    if given and table >= LARGE_TABLE and code.temporary + code.results >= table:
        yield f"copies the table: it needs {code.temporary + code.results:,} bytes beside the {table:,} of that"
    yield from unknown_errors(code)


def unknown_errors(code):
    if unknown := code.approximate - ACCOUNTED_FOR - (INSIDE_FUNCTIONS if code.library else set()):
        yield f"has instructions of unknown error: {', '.join(sorted(unknown))}"


def check_the_check(gpu):
    """Each kind of fault is found in a function that has it, and a pinned value is stored."""
    table = jax.ShapeDtypeStruct((LARGE_TABLE // 4,), np.float32)

    def found(function, **options):
        code = deviceless.compile_for(gpu, function, table, **options)
        return " ".join(faults(code, Call(function, (table,), {}), LARGE_TABLE))

    def store(x):
        return x.at[0].set(1)

    def crowded(x):
        terms = [x[k * 64 : k * 64 + 4096].astype(float) for k in range(24)]
        return functools.reduce(lambda total, term: total * term + 1, terms + terms[::-1])

    def chain(pin):
        return deviceless.compile_for(gpu, jax.jit(lambda x: pin(x * x + 3) * x), jax.ShapeDtypeStruct((4096,), float))

    assert not found(jax.jit(store, donate_argnums=0))
    assert "copies the table" in found(jax.jit(store))
    assert "spills" in found(jax.jit(crowded), most_registers=24)
    with mock.patch.dict(globals(), ACCOUNTED_FOR=set()):
        assert "sqrt.approx.f32" in found(jax.jit(jnp.sqrt, donate_argnums=0))
    plain, held = chain(lambda x: x), chain(pinned)
    assert (plain.launches(), held.launches(), held.divisions) == ([1], [2], 0), "a pinned value is not stored"


def check_operations(gpu):
    """Every interval operation, whether or not a problem here uses it."""
    for dtype in (np.float32, np.float64):
        ends = jax.ShapeDtypeStruct((2, 2, 1024), dtype)
        every = jax.jit(lambda both: [op.enclose(both) for op in arithmetic.OPERATIONS.values()])
        code = deviceless.compile_for(gpu, every, ends)
        print(f"\nApproximate in the {dtype.__name__} interval operations: {', '.join(sorted(code.approximate))}")
        print(f"From libdevice: {', '.join(sorted(code.library))}")
        yield from (f"{gpu}, {dtype.__name__} operations: {fault}" for fault in unknown_errors(code))
        if own := {name + ("f" if dtype is np.float32 else "") for name in FROM_LIBDEVICE[dtype]} - code.library:
            yield f"{gpu}: XLA does not take {', '.join(sorted(own))} from libdevice, so their errors are unknown"


def check_problems(gpu, names, seen):
    titles = "Launches: call, loop, inner loop", "Registers", "Spilled (B)", "Float64 divisions", "Temporary (MB)"
    heading(gpu, "Table (MB)", "Function", *titles, "Approximate")
    done = set()  # problems share some of their code
    for name in names:
        calls, table = calls_of(PROBLEMS[name](), gpu)
        for key, call in calls.items():
            if key in done:
                continue
            done.add(key)
            title = call.function.__name__
            kinds = {type(argument).__name__ for argument in call.args} & BOX_TESTS
            seen.update({title, *kinds})
            title = " ".join([title, *kinds])
            code = deviceless.compile_for(gpu, call.function, *call.args, **call.keywords)
            figures = code.registers, code.spilled, code.divisions, round(code.temporary / 1e6)
            launches, approximate = ", ".join(map(str, code.launches())), " ".join(sorted(code.approximate))
            row(name, round(table / 1e6), title, launches, *figures, approximate)
            yield from (f"{gpu}, {name}, {title}: {fault}" for fault in faults(code, call, table))


def check_shields(gpu, names):
    """`step` as a user's own `jit` has it, for a batch of states."""
    titles = "Launches: call, search, proof, stretch, inner loop", "Registers", "Spilled (B)", "Temporary (MB)"
    heading(gpu, *titles, "Approximate")
    for name in names:
        shield = SHIELDS[name]()
        sizes = len(shield.initial_memory), shield.grid.ndim, shield.channels
        rows = [jax.ShapeDtypeStruct((256, size), np.float32) for size in sizes]
        call = Call(jax.jit(lambda memory, x, wish, shield=shield: shield.step(memory, x, wanted=wish)), rows, {})
        code = deviceless.compile_for(gpu, call.function, *rows)
        figures = ", ".join(map(str, code.launches())), code.registers, code.spilled, round(code.temporary / 1e6)
        row(name, *figures, " ".join(sorted(code.approximate)))
        yield from (f"{gpu}, shield of {name}: {fault}" for fault in faults(code, call, 0))
        if "callback" in code.hlo:
            yield f"{gpu}, shield of {name}: a round trip to the host"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="a T4 alone, five problems and a shield")
    parser.add_argument("--gpu", choices=deviceless.GPUS, help="this one alone")
    parser.add_argument("--problem", choices=[*PROBLEMS, *SHIELDS], action="append", help="these alone")
    args = parser.parse_args()
    gpus = [args.gpu] if args.gpu else ["T4"] if args.short else deviceless.GPUS
    names = args.problem or [*(SHORT if args.short else PROBLEMS), "a pendulum"]
    failures, seen = [], set()
    with float64():
        for gpu in gpus:
            if not args.problem:
                check_the_check(gpu)
                failures += check_operations(gpu)
            failures += check_problems(gpu, [name for name in names if name in PROBLEMS], seen)
            failures += check_shields(gpu, [name for name in names if name in SHIELDS])
    hot = {name for _, name in hot_functions()}
    if not args.problem:
        failures += [f"no problem here reaches {name}" for name in sorted((hot | BOX_TESTS) - seen)]
    print("", *(f"FAILED: {failure}" for failure in failures), sep="\n")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())

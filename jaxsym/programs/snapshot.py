"""Tracing a user's function as it is now, with no effect on its later use."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax.extend import core

from jaxsym._runtime import float64
from jaxsym.programs import composites, constants, mistakes

# JAX caches the trace of a branch, a loop body or a jitted function by its identity, and so misses a change to
# what it reads. This context's value is part of every such key: under a new one, no trace is taken or shared.
_OCCASION = jax.make_user_context()


def as_function(jaxpr: core.ClosedJaxpr) -> Callable[..., jax.Array]:
    return lambda *args: core.jaxpr_as_fun(jaxpr)(*args)[0]


def in_float64(name: str, function: Callable[..., jax.Array], *sizes: int) -> Callable[..., jax.Array]:
    """The user's own function of vectors as it is now, as a JAX function to call under `float64()`."""
    return as_function(make_jaxpr(name, function, *sizes))


def as_it_is(function: Callable[..., jax.Array], *examples: jax.Array | np.ndarray) -> Callable[..., jax.Array]:
    """`function` as it is now, in the caller's precision, for real arguments shaped like `examples`.

    It works under the caller's transformations, and gradients reach what `function` closes over.
    """
    shapes = [jax.ShapeDtypeStruct(example.shape, jax.numpy.result_type(float)) for example in examples]
    return as_function(_snapshot(function, shapes, inline=False))


def make_jaxpr(name: str, function: Callable[..., jax.Array], *sizes: int) -> core.ClosedJaxpr:
    """Trace a function of vectors, and explain the usual mistakes."""
    try:
        with float64():
            shapes = [jax.ShapeDtypeStruct((size,), np.float64) for size in sizes]
            jaxpr = _snapshot(function, shapes, inline=True)
            return _snapshot(function, shapes, inline=False) if composites.were_inlined(jaxpr) else jaxpr
    except (TypeError, ValueError) as error:
        explanation = mistakes.explained(name, error)
        if explanation is None:
            raise
    raise explanation


@contextlib.contextmanager
def plain_calls(jaxpr: core.ClosedJaxpr, afresh: bool) -> Iterator[None]:
    """A context for float64 calls, on ordinary numbers, of the function that gave `jaxpr`."""
    # Without `jit`, `jax.checkpoint` still traces, and so does a branch under `vmap`, which the jaxpr does not show.
    # Only a new occasion is sure to be `afresh`, but it has each operation compiled again.
    operations = (eqn.primitive.name for part in constants.nested(jaxpr) for eqn in part.eqns)
    traces = afresh or any(name.startswith(("remat", "checkpoint")) for name in operations)
    try:
        with float64(), jax.disable_jit(), _OCCASION(object()) if traces else contextlib.nullcontext():
            yield
    finally:
        if traces:
            constants.release_all()


def _snapshot(
    function: Callable[..., jax.Array], shapes: Sequence[jax.ShapeDtypeStruct], inline: bool
) -> core.ClosedJaxpr:
    def trace() -> core.ClosedJaxpr:
        try:
            with _OCCASION(object()), jax.disable_jit(inline):
                return jax.make_jaxpr(lambda *args: function(*args))(*shapes)
        except Exception as error:
            constants.release_after(error)
            raise

    try:
        jaxpr = trace()
    except TypeError as error:
        if "float32" not in str(error) and "int32" not in str(error):
            raise
        jaxpr = trace()  # another trace's 32-bit form of an array, since released, may have met a 64-bit value
    forms = constants.detach(jaxpr)
    if constants.may_be_old(forms):
        constants.release(forms)
        jaxpr = trace()
        forms = constants.detach(jaxpr)
    constants.release(forms)
    return jaxpr

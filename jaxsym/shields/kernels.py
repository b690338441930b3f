"""Loops of tiny operations on a CPU, where XLA would spend most of its time launching each."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from jaxsym._types import Tree


def as_one_kernel(loop: Callable[[], Tree], is_wanted: bool) -> Tree:
    """`loop()`, with the mark that XLA itself puts on the very smallest loops. The values are the same without it.

    The loop must hold no matrix product and no reduction, which XLA may hand to a library. What it closes over must
    be exact in float64, and is passed as one array: XLA aborts on a marked call that does not use all its arguments.
    """
    if not is_wanted:
        return loop()
    traced, results = jax.make_jaxpr(loop, return_shape=True)()
    given = [jnp.asarray(value) for value in traced.consts]
    ends = np.cumsum([value.size for value in given])[:-1]

    def unpacked(packed: jax.Array) -> list[jax.Array]:
        values = [part.reshape(like.shape).astype(like.dtype) for part, like in zip(jnp.split(packed, ends), given)]
        return jax.core.eval_jaxpr(traced.jaxpr, values)

    first, *others = jax.jit(unpacked)(jnp.concatenate([value.ravel().astype(float) for value in given]))
    marked = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(results), [marked, *others])

"""Less overhead. On a CPU, a shield would spend most of its time passing tiny arrays, and launching tiny kernels."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from jaxsym._runtime import is_traced
from jaxsym._types import Array, Tree


class Layout(NamedTuple):
    """Of a tree of arrays, whose numbers are exact in float64, as one vector."""

    structure: jax.tree_util.PyTreeDef
    kinds: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, tree: object) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves))

    def unpack(self, packed: Array) -> object:
        parts = jnp.split(packed, np.cumsum([kind.size for kind in self.kinds])[:-1])
        return self.structure.unflatten(
            part.reshape(kind.shape).astype(kind.dtype) for part, kind in zip(parts, self.kinds)
        )


def pack(tree: object) -> Array:
    xp = jnp if is_traced(tree) else np
    return xp.concatenate([xp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])


def as_one_kernel(loop: Callable[[], Tree], is_wanted: bool) -> Tree:
    """`loop()`, with the mark that XLA itself puts on the very smallest loops. The values are the same without it.

    The loop must hold no matrix product and no reduction, which XLA may hand to a library. What it closes over must
    be exact in float64, and is passed as one array: XLA aborts on a marked call that does not use all its arguments.
    """
    if not is_wanted:
        return loop()
    traced, results = jax.make_jaxpr(loop, return_shape=True)()
    layout = Layout.of(traced.consts)

    def unpacked(packed: Array) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, jax.tree.leaves(layout.unpack(packed)))

    first, *others = jax.jit(unpacked)(pack(traced.consts))
    marked = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(results), [marked, *others])

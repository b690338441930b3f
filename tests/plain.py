"""A plain abstraction and solver on Python sets, which share no code with jaxsym."""

import dataclasses
import itertools
import math

import numpy as np


def rk4(rate, x, tau, steps=5):
    h = tau / steps
    for _ in range(steps):
        k1 = rate(x)
        k2 = rate(x + h / 2 * k1)
        k3 = rate(x + h / 2 * k2)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3))
    return x


def cells_met(edges, periodic, lo, hi):
    """The cells of one axis that meet [lo, hi], or None if it leaves the axis."""
    if not periodic and (lo <= edges[0] or hi >= edges[-1]):
        return None
    shifts = (edges[-1] - edges[0]) * np.arange(-9, 10) if periodic else [0]
    return {k for k in range(len(edges) - 1) for s in shifts if edges[k] + s <= hi and lo <= edges[k + 1] + s}


def transitions(f, matrix, grid, inputs, tau, disturbance=0.0, error=0.0):
    """{cell: {input index: set of successors}} by a growth bound, for the enabled pairs."""
    post = {}
    for cell in np.ndindex(grid.shape):
        lo, hi = (np.array([e[k + side] for e, k in zip(grid.edges, cell)]) for side in (0, 1))
        z = np.maximum(error, 1e-10 * (hi - lo))
        radius = rk4(lambda r: matrix @ r + disturbance, (hi - lo) / 2 + z, tau) + z
        post[cell] = {}
        for number, u in enumerate(inputs):
            end = rk4(lambda x, u=u: f(x, u), (lo + hi) / 2, tau)
            met = list(map(cells_met, grid.edges, grid.periodic, end - radius, end + radius))
            if None not in met:
                post[cell][number] = set(itertools.product(*met))
    return post


def listed(model, paths=False):
    """The same, read from a model; or the cells on the pairs' paths. With holds, the keys are (input, periods)."""
    cells, shape = np.argwhere(np.ones(model.grid.shape)), model.grid.shape
    post = {tuple(cell): {} for cell in cells}
    for hold in model.holds:
        lo, hi, enabled = model.successors(cells[:, None], np.arange(len(model.inputs)), hold=hold, path=paths)
        for c, u in np.argwhere(enabled):
            ranges = ((np.arange(a, b + 1) % n).tolist() for a, b, n in zip(lo[c, u], hi[c, u], shape))
            post[tuple(cells[c])][u if model.holds == (1,) else (u, hold)] = set(itertools.product(*ranges))
    return post


def tabled(model, paths=False):
    """The same over the model's whole space, which has its outer cells, and first the input that is acting."""
    shape, count = model.space.shape, len(model.inputs)
    numbers, actions = np.indices((math.prod(shape), count * len(model.holds))).reshape(2, -1)
    first, width = model.table.boxes(numbers, actions)[int(paths)].transpose(0, 2, 1).tolist()
    cells = list(np.ndindex(shape))
    post, sets = {cell: {} for cell in cells}, {}
    for number, action, *box in zip(numbers.tolist(), actions.tolist(), map(tuple, first), map(tuple, width)):
        if box[1][0]:
            if tuple(box) not in sets:
                ranges = ([k % n for k in range(a, a + size)] for a, size, n in zip(*box, shape))
                sets[tuple(box)] = set(itertools.product(*ranges))
            post[cells[number]][action % count, model.holds[action // count]] = sets[tuple(box)]
    return post


def periods_of(action):
    return action[1] if isinstance(action, tuple) else 1


def confined(post, paths, region):
    """`post` without the pairs whose path leaves `region`."""
    if paths is None:
        return post
    return {
        cell: {u: after for u, after in options.items() if u in paths[cell] and paths[cell][u] <= region}
        for cell, options in post.items()
    }


def cells_of(mask):
    return set(map(tuple, np.argwhere(mask)))


def stay(post, safe):
    while True:
        kept = {cell for cell in safe if any(after <= safe for after in post[cell].values())}
        if kept == safe:
            return safe
        safe = kept


def visit(post, targets, free, finish=None):
    """{cell: worst-case steps}, by value iteration on the product of cells and legs."""
    value = {(len(targets), cell): 0 for cell in (free if finish is None else finish)}
    changed = True
    while changed:
        changed = False
        for leg, cell in itertools.product(reversed(range(len(targets))), free):
            if cell in targets[leg]:
                best = value.get((leg + 1, cell), math.inf)
            else:
                worst = {u: max(value.get((leg, c), math.inf) for c in after) for u, after in post[cell].items()}
                best = min((periods_of(u) + steps for u, steps in worst.items()), default=math.inf)
            if best < value.get((leg, cell), math.inf):
                value[leg, cell], changed = best, True
    return {cell: steps for (leg, cell), steps in value.items() if leg == 0}


def visit_for_ever(post, targets, free):
    """The generalised Buchi game: the largest set from which each target can be reached, and the set re-entered."""
    won = set(free)
    while True:
        onward = {cell for cell in free if any(after <= won for after in post[cell].values())}
        kept = set.intersection(*(set(visit(post, [target & onward], free)) for target in targets))
        if kept == won:
            return visit(post, targets, free, onward)
        won = kept


def tampered(controller, **tables):
    return dataclasses.replace(controller, strategy=dataclasses.replace(controller.strategy, **tables))

"""Temporal logic by its definition, and a plain parity solver. Neither shares code with jaxsym.

A formula is a name, or a tuple of an operator and its parts. A lasso is a list of sets of names, and the place to
which its end leads back.
"""

import itertools

import pytest

needs_spot = pytest.mark.spot
BOOLEAN = ["!", "&", "|", "->", "<->", "xor"]


def written(formula):
    if isinstance(formula, str):
        return formula
    operator, *parts = formula
    return f"{operator}({written(parts[0])})" if len(parts) == 1 else f"({f' {operator} '.join(map(written, parts))})"


def truth(formula, word, loop):
    """At each place of the lasso."""
    if isinstance(formula, str):
        return [formula == "true" or formula in letter for letter in word]
    operator, values = formula[0], [truth(part, word, loop) for part in formula[1:]]
    a, b, after = values[0], values[-1], [*range(1, len(word)), loop]
    law, start = {
        "!": (lambda k, _: not a[k], False),
        "&": (lambda k, _: all(value[k] for value in values), False),
        "|": (lambda k, _: a[k] or b[k], False),
        "->": (lambda k, _: not a[k] or b[k], False),
        "<->": (lambda k, _: a[k] == b[k], False),
        "xor": (lambda k, _: a[k] != b[k], False),
        "X": (lambda k, _: a[after[k]], False),
        "F": (lambda k, later: a[k] or later, False),
        "G": (lambda k, later: a[k] and later, True),
        "U": (lambda k, later: b[k] or (a[k] and later), False),
        "W": (lambda k, later: b[k] or (a[k] and later), True),
        "M": (lambda k, later: b[k] and (a[k] or later), False),
        "R": (lambda k, later: b[k] and (a[k] or later), True),
    }[operator]
    found = [start] * len(word)
    for _ in word:
        found = [law(k, found[after[k]]) for k in range(len(word))]
    return found


def random_formula(rng, operators, depth, leaf=None):
    if depth == 0 or rng.random() < 0.15:
        return leaf(rng) if leaf else rng.choice(["a", "b", "c"] * 6 + ["true", "false"])
    operator = rng.choice(operators)
    return operator, *(random_formula(rng, operators, depth - 1, leaf) for _ in range(1 if operator in "!XFG" else 2))


def plain_formula(rng):
    return random_formula(rng, BOOLEAN, rng.choice([0, 0, 1]))


def random_conjunction(rng):
    """Of the kinds that need no Spot."""
    kinds = [
        lambda: random_formula(rng, list("&|XGRW"), 2, plain_formula),
        lambda: random_formula(rng, list("&|XFUM"), 2, plain_formula),
        lambda: ("!", random_formula(rng, list("&|XFUM"), 2, plain_formula)),
        lambda: ("G", ("F", plain_formula(rng))),
        lambda: ("F", ("G", plain_formula(rng))),
        lambda: ("G", ("->", plain_formula(rng), ("F", plain_formula(rng)))),
    ]
    return "&", "true", *(rng.choice(kinds)() for _ in range(rng.randint(1, 3)))


def random_lasso(rng):
    word = [{name for name in "abc" if rng.random() < 0.55} for _ in range(rng.randint(1, 6))]
    return word, rng.randrange(len(word))


def accepts(monitor, letters, loop):
    state, place, seen = 0, 0, {}
    while (state, place) not in seen:
        seen[state, place] = monitor.priority[state, letters[place]]
        state, place = monitor.next_state[state, letters[place]], place + 1 if place + 1 < len(letters) else loop
        if state < 0:
            return False
    return min(list(seen.values())[list(seen).index((state, place)) :]) % 2 == 0


def zielonka(nodes, successors, owner, priority):
    """The nodes that each player wins. Player 0 wants the least priority that recurs to be even."""
    if not nodes:
        return [set(), set()]

    def attracted(player, found):
        while more := {
            node
            for node in nodes - found
            if (successors[node] & found if owner[node] == player else successors[node] & nodes <= found)
        }:
            found = found | more
        return found

    least = min(priority[node] for node in nodes)
    player = least % 2
    rest = nodes - attracted(player, {node for node in nodes if priority[node] == least})
    lost = attracted(1 - player, zielonka(rest, successors, owner, priority)[1 - player])
    won = zielonka(nodes - lost, successors, owner, priority) if lost else [nodes, set()][:: 1 - 2 * player]
    won[1 - player] |= lost
    return won


def parity_winning(post, states, move, finished=()):
    """The cells that win from state 0. `move(state, cell)` gives the next state and a priority, or None."""
    successors, priority = {"won": {"won"}, "lost": {"lost"}}, {"won": 0, "lost": 1}
    owner = {"won": 0, "lost": 0}
    for node in itertools.product(range(states), post):
        following, priority[node] = move(*node) or (None, 1)
        options = set() if following is None else {(following, node[1], u) for u in post[node[1]]}
        successors[node], owner[node] = {"won"} if following in finished else options or {"lost"}, 0
        for option in options:
            successors[option] = {(following, cell) for cell in post[node[1]][option[2]]}
            owner[option], priority[option] = 1, 99
    won = zielonka(set(successors), successors, owner, priority)[0]
    return {cell for cell in post if (0, cell) in won}

"""A short list of settings in which every two option values that can go together do."""

import itertools

import numpy as np


def pairs_in(setting):
    return set(itertools.combinations(setting.items(), 2))


def _draw(options, possible, rng):
    """The place of a value in each option. They are picked in a random order, each to go with the earlier ones."""
    names, setting, places = list(options), {}, {}
    for name in (names[k] for k in rng.permutation(len(names))):
        for place in rng.permutation(len(options[name])).tolist():
            places[name], setting[name] = place, options[name][place]
            if possible(setting):
                break
    return [places[name] for name in names]


def covering(options, possible=lambda setting: True, in_pairs=True):
    """Greedily, from a large seeded sample of the possible settings. Without `in_pairs`, each value need only occur."""
    sizes = [len(values) for values in options.values()]
    rng = np.random.default_rng(0)
    drawn = np.array([_draw(options, possible, rng) for _ in range(1200 if in_pairs else 200)])
    settings = [{name: options[name][k] for name, k in zip(options, row)} for row in drawn.tolist()]
    has = np.hstack([np.eye(size)[column] for size, column in zip(sizes, drawn.T)])  # (settings, values)
    has[[not possible(setting) for setting in settings]] = 0
    meet = has.T @ has > 0
    chosen, missing = [], np.triu(meet, 1) if in_pairs else np.diag(meet.diagonal())
    while missing.any():
        best = np.argmax((has @ missing * has).sum(axis=1))
        chosen.append(settings[best])
        missing &= np.outer(has[best], has[best]) == 0
    return chosen

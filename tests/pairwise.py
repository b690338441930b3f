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

    def setting_at(places):
        return {name: options[name][k] for name, k in zip(options, places)}

    def has(rows):
        """(settings, values): 1 where the setting has the value."""
        return np.hstack([np.eye(size)[column] for size, column in zip(sizes, np.transpose(rows))])

    def gains(rows):
        return (has(rows) @ missing * has(rows)).sum(axis=1)

    def improved(places):
        """Change one option at a time, for as long as that covers more."""
        near = [[*places[:i], k, *places[i + 1 :]] for i, size in enumerate(sizes) for k in range(size)]
        gained = gains(near) - gains([places])
        better = (near[k] for k in np.argsort(-gained, kind="stable") if gained[k] > 0)
        best = next((other for other in better if possible(setting_at(other))), None)
        return places if best is None else improved(best)

    rng = np.random.default_rng(0)
    drawn = (_draw(options, possible, rng) for _ in range(1200 if in_pairs else 200))
    drawn = np.array([places for places in drawn if possible(setting_at(places))])
    meet = has(drawn).T @ has(drawn) > 0
    # A pair from two long options has the fewest chances to occur, so it counts most.
    rarity = np.repeat(sizes, sizes) ** 2
    chosen, missing = [], np.triu(meet, 1) * np.outer(rarity, rarity) if in_pairs else np.diag(meet.diagonal())
    while missing.any():
        best = drawn[gains(drawn).argmax()].tolist()
        chosen.append(improved(best) if in_pairs else best)
        missing = missing * (has(chosen[-1:]).T @ has(chosen[-1:]) == 0)
    return list(map(setting_at, chosen))

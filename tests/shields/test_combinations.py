"""Every two options of a shield together, judged by true runs. A new option gets a line in OPTIONS."""

import jax.numpy as jnp
import numpy as np
import pairwise
import plain
import pytest
from flying import Gusts, at_the_rim

import jaxsym as js

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]
OPTIONS = {
    "time": ["samples", "between samples", "discrete"],
    "backup": ["designed", "own", "brake"],
    "avoid": ["none", "boxes", "level"],
    "disturbance": [0, 0.1],
    "uncertain": [False, True],
    "measurement error": [0, 0.003],
    "written with": ["jax", "numpy"],
}
SETTINGS = pairwise.covering(OPTIONS, lambda _: True)
TAU, RUNS, PARTS, DOMAIN = 0.1, 24, 8, js.Box([-2, -2], [2, 2])
AVOID = {
    "none": (None, lambda p, v: np.zeros_like(p, bool)),
    # The wall is thin enough to be jumped.
    "boxes": (
        js.Box([1, -np.inf], [1.02, np.inf]) | (js.Box([-np.inf, -np.inf], [-1, np.inf]) & ~js.Box([-3, -0.5], [3, 3])),
        lambda p, v: (p >= 1) & (p <= 1.02) | (p <= -1) & (v < -0.5),
    ),
    "level": (
        js.Sublevel(lambda x: (x[0] - 1) ** 2 + (x[1] - 1) ** 2 - 0.25) | ~js.Sublevel(lambda x: -x[0] - x[1] - 2),
        lambda p, v: ((p - 1) ** 2 + (v - 1) ** 2 <= 0.25) | (-p - v > 2),
    ),
}


def rate(xp, x, u, w):
    return xp.array([x[1], w[0] * u[0] - 0.3 * xp.tanh(x[1])])


def shield_of(setting):
    xp, discrete = jnp if setting["written with"] == "jax" else np, setting["time"] == "discrete"

    def f(x, u, w=(1,)):
        return x + TAU * rate(xp, x, u, w) if discrete else rate(xp, x, u, w)

    disturbance = [0, setting["disturbance"] * (TAU if discrete else 1)]
    system = js.System(f, disturbance, discrete, js.Box([0.9], [1.1]) if setting["uncertain"] else None)
    backups = {"own": lambda x: xp.clip(-3 * x[0] - 4 * x[1], -2.5, 5), "brake": lambda x: -3 * xp.tanh(2 * x[1])}
    options = backups.get(setting["backup"]), setting["measurement error"], setting["time"] == "between samples"
    return js.Shield(system, DOMAIN, js.Box([-3], [3]), TAU, [0, 0], AVOID[setting["avoid"]][0], *options)


@pytest.mark.parametrize("setting", SETTINGS, ids=lambda setting: "-".join(map(str, setting.values())))
def test_true_runs_keep_the_guarantee(setting):
    shield, wishes = shield_of(setting), Gusts(0, [3], RUNS, 1)
    errors = Gusts(0, [setting["measurement error"]] * 2, RUNS, 2)
    pushes = Gusts([0, 1], [setting["disturbance"], 0.1 * setting["uncertain"]], RUNS, 3)
    x, run, seen, passed = at_the_rim(shield, RUNS) - errors.now, shield.start(), [], 0
    for period in range(160):
        u = run(x + errors.now, wanted=wishes() if period < 80 else None)
        assert (np.abs(u) <= 3).all()
        passed += np.count_nonzero(u == wishes.now)
        errors()

        def true_rate(y, u=u):
            return rate(np, y.T, u.T, pushes.now.T[1:]).T + pushes.now[:, :1] * [0, 1]

        for part in range(1 if setting["time"] == "discrete" else PARTS):
            pushes()
            seen += [x] * (part == 0 or setting["time"] == "between samples")
            x = x + TAU * true_rate(x) if setting["time"] == "discrete" else plain.rk4(true_rate, x, TAU / PARTS, 1)
    seen = np.array(seen)
    assert 1.9 < np.abs(seen).max() <= 2 and not AVOID[setting["avoid"]][1](*seen.T).any()
    assert passed > 0.1 * 80 * RUNS

"""The problems of data/version1-sweep.jsonl, which jaxsym 0.1.0 wrote with `sweep(problem, tau=TAUS)`.

The lowered text of a function depends on the version of JAX, so `Lowered.as_text` returned `TEXT` meanwhile.
"""

import numpy as np

import jaxsym as js

TEXT, TAUS = "a function", [0.2, 0.3]
AXIS = js.log_axis(-1, 1, 0.2, 0.1)
# With AVX-512, NumPy's power rounds one of these otherwise, and another grid rightly gets no use of the file.
SIZES = np.array([0.1, 0.15, 0.22499999999999998, 0.3374999999999999, 0.5062499999999998, 0.7593749999999995, 1.0])
np.testing.assert_allclose(AXIS.edges[7:], SIZES, 1e-15)
AXIS.edges = np.append(-SIZES[::-1], SIZES)
GRID = js.Grid(AXIS)
NEAR, FAR, DISC = js.Box(-0.3, 0.3), js.Box(0.7, np.inf), js.Sublevel(lambda x: x**2 - 0.5)
BASE = js.Problem(js.System(lambda x, u: u - x), GRID, [-1, 0, 1], 0.2, js.Stay(NEAR), js.Lipschitz(1))
PROBLEMS = [
    BASE,
    BASE.replace(spec=js.Reach(NEAR, avoid=FAR), bound=js.GrowthBound([[-1]]), initial=[0.4], labels=["x"]),
    BASE.replace(spec=js.ReachAndStay(DISC & ~FAR & NEAR | FAR | NEAR), bound=None, initial=NEAR),
    BASE.replace(spec=js.Visit([NEAR, FAR], repeat=True), bound=js.PaperBound(1), mu=0.2, mu_deadzone=0.1),
    BASE.replace(spec=js.Visit([NEAR.inside(GRID)], ~DISC), bound=js.Validated("float32"), measurement_error=0.01),
    BASE.replace(system=js.System(lambda x, u: u / 2, 0.01, True), grid=js.Grid(js.uniform_axis(-1, 1, 8, True))),
]

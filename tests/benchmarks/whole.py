"""A whole process with no compilation cache, beside a released jaxsym and beside hj_reachability.

Each of those is named by the Python of an environment that has it. Neither is a dependency.
"""

import argparse
import json
import os
import sys

import measure

EXAMPLES = ["dcdc", "upright", "vehicle", "aircraft"]
PROBLEMS = ["first example", "cart-pole", "cart-pole, finer", "pursuit", "pursuit, to the rim", *EXAMPLES]
FINER = (48, 72, 72, 72), [4, 8, 16]


def first_example(js, jnp, np):
    def pendulum(x, u):
        return jnp.array([x[1], 9.81 * jnp.sin(x[0]) - 0.5 * x[1] + u[0]])

    grid = js.Grid([js.uniform_axis(-1, 1, 60), js.uniform_axis(-3, 3, 60)])
    plant, spec = js.System(pendulum, disturbance=[0, 0.1]), js.ReachAndStay(js.Box([-0.2, -0.6], [0.2, 0.6]))
    return js.Problem(plant, grid, np.linspace(-15, 15, 11), 0.01, spec, holds="auto")


def cart_pole(js, jnp, np, cells=(40,) * 4, holds="auto"):
    """Barto, Sutton and Anderson's, in the box at which Gymnasium's CartPole ends."""

    def f(x, u):
        sine, cosine = jnp.sin(x[2]), jnp.cos(x[2])
        push = (u[0] + 0.05 * x[3] ** 2 * sine) / 1.1
        turn = (9.8 * sine - push * cosine) / (0.5 * (4 / 3 - cosine**2 / 11))
        return jnp.array([x[1], push - 0.05 * turn * cosine / 1.1, x[3], turn])

    ends = np.array([2.4, 3, 0.2095, 2])
    grid = js.Grid(map(js.uniform_axis, -ends, ends, cells))
    return js.Problem(js.System(f), grid, np.linspace(-10, 10, 11), 0.02, js.Stay(js.Box(-ends, ends)), holds=holds)


def pursuit_to_the_rim(js, jnp, np):
    """A release with no open ends can only ask to reach the rim of the grid."""

    def f(x, u, w):
        return jnp.array([5 * (jnp.cos(x[2]) - 1) + u[0] * x[1], 5 * jnp.sin(x[2]) - u[0] * x[0], w[0] - u[0]])

    axes = js.uniform_axis(-6, 20, 104), js.uniform_axis(-10, 10, 80), js.uniform_axis(0, 2 * np.pi, 100, periodic=True)
    rim, caught = ~js.Box([-5, -9, -np.inf], [19, 9, np.inf]), js.Sublevel(lambda x: x[0] ** 2 + x[1] ** 2 - 25)
    plant = js.System(f, uncertain=js.Box([-1], [1]))
    return js.Problem(plant, js.Grid(axes), [-1, 0, 1], 0.05, js.Reach(rim, caught), holds="auto")


def problem_of(name):
    import jax.numpy as jnp
    import numpy as np

    import jaxsym as js
    from jaxsym import examples

    if name in examples.SUMMARIES and name != "cart-pole":  # the example of that name has another grid
        return examples.load(name).replace(bound=js.Validated())
    make = {"first example": first_example, "pursuit, to the rim": pursuit_to_the_rim}.get(name, cart_pole)
    return make(js, jnp, np, *FINER if name == "cart-pole, finer" else ())


def level_set():
    """Where `Air3d` is safe for 2.8 s, at the lowest accuracy and on as many nodes as `pursuit` has cells."""
    import hj_reachability as hj
    import numpy as np

    box = hj.sets.Box(np.array([-6.0, -10, 0]), np.array([20.0, 10, 2 * np.pi]))
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, (104, 80, 100), periodic_dims=2)
    settings = hj.SolverSettings.with_accuracy("low", hamiltonian_postprocessor=hj.solver.backwards_reachable_tube)
    clearance = np.linalg.norm(grid.states[..., :2], axis=-1) - 5
    return np.asarray(hj.step(settings, hj.systems.Air3d(), grid, 0.0, clearance, -2.8, progress_bar=False)) > 0


def work(name):
    winning = level_set() if name == "Air3d" else problem_of(name).solve(progress=False).winning
    return {"won": float(winning.mean())}


def run(python, name):
    command = [python, os.path.abspath(__file__), "--worker", name]
    output, seconds, memory = measure.process(command, **measure.NO_CACHE)
    return {**json.loads(output.splitlines()[-1]), "seconds": seconds, "memory": memory}


def in_turn(*contenders):
    """The median of each. They take turns, so that a busy spell of the machine slows them alike."""
    rounds = []
    while len(rounds) < 5 and (len(rounds) % 2 == 0 or sum(x["seconds"] for row in rounds for x in row) < 60):
        rounds.append([run(*contender) for contender in contenders])
    return [measure.median(runs, "seconds") for runs in zip(*rounds)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=PROBLEMS, help=f"some of: {'; '.join(PROBLEMS)}")
    parser.add_argument("--released", help="the Python of an environment with an earlier jaxsym")
    parser.add_argument("--hj", help="the Python of an environment with hj_reachability")
    args = parser.parse_args()
    figures = "Time (s)", "Peak (GB)", "Won"
    measure.heading("Problem", *figures, "Against", *figures, "As fast")
    for name in args.names:
        # The finer grid is to be compared with the row before it, and `pursuit` needs open ends.
        has_peer = args.released and name not in ("cart-pole, finer", "pursuit")
        peers = {"released": (args.released, name)} if has_peer else {}
        peers |= {"hj_reachability": (args.hj, "Air3d")} if args.hj and name == "pursuit" else {}
        ours, *others = in_turn((sys.executable, name), *peers.values())
        if not peers:
            measure.row(name, *cells_of(ours), *"-----")
        for peer, other in zip(peers, others):
            measure.row(name, *cells_of(ours), peer, *cells_of(other), f"{other['seconds'] / ours['seconds']:.3g}x")


def cells_of(run):
    return run["seconds"], run["memory"], f"{run['won']:.2%}"


if __name__ == "__main__":
    print(json.dumps(work(sys.argv[2]))) if sys.argv[1:2] == ["--worker"] else main()

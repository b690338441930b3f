"""Every two options together. The plain solver judges the tables, and true runs judge the promises.

A new option gets a line in OPTIONS. If jaxsym refuses it with another, it gets one in FEATURES too.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pairwise
import plain
import pytest
from shared_maps import forced_sharing

import jaxsym as js
from jaxsym._runtime import Placement
from jaxsym.abstraction import conflicts, interface
from jaxsym.games import choice

pytestmark = pytest.mark.unoptimised

OPTIONS = {
    "goal": ["stay", "stay until", "reach", "reach and stay", "visit", "patrol"],
    "arena": ["cell", "narrow", "row"],
    "boxes": ["stored", "recomputed"],
    "between samples": ["no", "same arena", "cell arena"],
    "periodic": [False, True],
    "ignored": [False, True],
    "measurement error": [0, 0.004],
    "disturbance": [0, 0.02],
    "discrete": [False, True],
    "bound": ["float64", "float32", "growth"],
    "holds": [(1,), (1, 3), (2, 3)],
    "devices": [1, 2],
    "accelerator": [False, True],
    "uncertain": [False, True],
    "input slack": [0, 0.02],
    "admissible": [False, True],
    "written with": ["jax", "numpy"],
    "finite axis": ["none", "clock", "mode"],  # it comes first. The clock moves the wall, and a jump sets the mode.
    "open": [False, True],
    "delay": [0, 0.25, 1],  # in periods
    "rate limit": [False, True],
    "shared maps": [False, True],
}
# Which settings have each feature of the table of conflicts.
FEATURES = {
    conflicts.HAND_MADE: lambda setting: setting.get("bound") == "growth",
    "an uncertain plant": lambda setting: setting.get("uncertain"),
    "a discrete plant": lambda setting: setting.get("discrete"),
    "a discrete plant with a finite axis": lambda setting: setting.get("discrete") and has_finite_axis(setting),
    "between_samples": lambda setting: setting.get("between samples", "no") != "no",
    "input_slack": lambda setting: setting.get("input slack"),
    "admissible": lambda setting: setting.get("admissible"),
    "feedback": lambda setting: setting.get("feedback"),
    "jump": lambda setting: setting.get("finite axis") == "mode",
    "delay": lambda setting: setting.get("delay"),
    "rate_limit": lambda setting: setting.get("rate limit"),
}
IMPOSSIBLE = [
    {"arena": "row", "ignored": False},
    {"arena": "row", "boxes": "recomputed"},
    {"arena": "row", "discrete": True},
    {"arena": "narrow", "boxes": "recomputed"},
    {"arena": "narrow", "ignored": True},
    {"discrete": True, "ignored": True},  # x+ depends on x
    {"arena": "row", "open": True},  # the outer cell is no shifted copy of the others
    {"discrete": True, "delay": 0.25},
    {"shared maps": True, "bound": "growth"},
]


def has_finite_axis(setting):
    return setting.get("finite axis", "none") != "none"


def possible(setting):
    used = {name for name, has_it in FEATURES.items() if has_it(setting)}
    refused = any(feature in used and used.intersection(others) for feature, others, _ in conflicts.CONFLICTS)
    return not refused and not any(bad.items() <= setting.items() for bad in IMPOSSIBLE)


def with_each_value(changes):
    """A few settings, in which a further feature meets each value of each option that it can have."""
    return pairwise.covering(OPTIONS | changes, possible, in_pairs=False)


def is_affordable(setting):
    """Recomputed boxes are integrated in every round, and each of these about doubles that work."""
    plainest = {"finite axis": "none", "delay": 0, "rate limit": False, "holds": (1,), "between samples": "no"}
    plainest |= {"accelerator": False, "uncertain": False, "shared maps": False}
    burdens = sum(setting.get(name, value) != value for name, value in plainest.items())
    return setting.get("boxes") != "recomputed" or burdens <= 2


SETTINGS = pairwise.covering(OPTIONS, lambda setting: possible(setting) and is_affordable(setting))
# The others are slow. These have the two special box tests, and boxes that compile soonest.
QUICK = [next(s for s in SETTINGS if (s["arena"], s["bound"]) == (arena, "growth")) for arena in ("narrow", "row")]

INPUTS = np.array(list(itertools.product([-0.7, 0, 0.7], [-0.8, -0.3, 0.3, 0.8])))
STEP = 1.1  # of an input in a period, under the rate limit
TICKS = 3


def has_actuator(setting):
    return bool(setting["delay"] or setting["rate limit"])


def inputs_of(setting):
    """A late or slow actuator has a table for each input, so it gets fewer."""
    return js.input_grid([-1, 0.95], [-0.6, 0.55]) if has_actuator(setting) else INPUTS


def box(setting, lo, hi, until=np.inf):
    """It holds every value of the finite axis up to `until`."""
    return js.Box([-np.inf, *lo], [until, *hi]) if has_finite_axis(setting) else js.Box(lo, hi)


def sets_of(setting):
    """The wall, which is thin enough to be jumped; the room around it; and a low and a high target."""
    until = 1.3 * period(setting) if setting["finite axis"] == "clock" else np.inf
    right = 0.1 if has_actuator(setting) else 0.45  # its few inputs need more room to get past
    wall = box(setting, [-0.3, 0.11], [right, 0.13], until)
    floor = -np.inf if setting["open"] else -0.7
    corners = ([-0.8, floor], [0.8, 0.33]), ([-0.65, -0.85], [0.65, -0.25]), ([-0.4, 0.3], [0.8, 0.9])
    return wall, *(box(setting, *pair) for pair in corners)


def goal_of(setting):
    wall, room, low, high = sets_of(setting)
    if setting.get("in temporal logic"):  # each formula says what a goal below does
        formulas = {"stay": "G (room & !wall)", "patrol": "G !wall & G F high & G F low"}
        return js.Temporal(formulas[setting["goal"]], room=room, wall=wall, high=high, low=low)
    return {
        "stay": js.Stay(room & ~wall),
        "stay until": js.Stay(room & ~wall, until=high),
        "reach": js.Reach(low, wall),
        "reach and stay": js.ReachAndStay(low, wall),
        "visit": js.Visit([high, low], wall),
        "patrol": js.Visit([high, low], wall, repeat=True),
    }[setting["goal"]]


def limit(x, u):
    """No full speed to the right in a strip. It is at most 0 where an input is admissible."""
    return u[0] - jnp.where(jnp.abs(x[-2] - 0.9) < 0.05, 0.5, 1)


def law(x, v):
    return jnp.clip(v + 0.15 * jnp.sin(np.pi * x[-2]), -0.8, 0.8)


def limit_in_numpy(x, u):
    return u[0] - (0.5 if abs(x[-2] - 0.9) < 0.05 else 1)


def law_in_numpy(x, v):
    return [min(max(command + 0.15 * math.sin(np.pi * x[-2]), -0.8), 0.8) for command in v]


def rates(setting, x, u, np, lift=0.1):
    if setting["finite axis"] == "mode":
        lift = lift * np.where(x[0] == 1, 1, 0.8)
    lean, drag = lift * np.sin(np.pi * x[-2]), 0 if setting["ignored"] else 0.4 * x[-1]
    finite = {"none": [], "clock": [1 + 0 * x[0]], "mode": [0 * x[0]]}[setting["finite axis"]]
    return np.stack([*finite, u[0] - lean, u[1] + lean - drag])


def jumped(x, np):
    """The mode has a hysteresis. The guards cut cells."""
    side = np.sin(np.pi * x[1])
    return np.stack([np.where(side > 0.6, 1, np.where(side < -0.4, 0, x[0])), x[1], x[2]])


def period(setting):
    return 0.15 if setting["holds"] != (1,) or has_actuator(setting) else 0.4


def make_model(setting):
    tau = period(setting)
    matrix = np.array([[0.1 * np.pi, 0], [0.1 * np.pi, 0 if setting["ignored"] else -0.4]])

    xp, g, k = (jnp, limit, law) if setting["written with"] == "jax" else (np, limit_in_numpy, law_in_numpy)

    def f(x, u, w=(0.1,)):
        return x + tau * rates(setting, x, u, xp, w[0]) if setting["discrete"] else rates(setting, x, u, xp, w[0])

    def jump(x, u, w=None):
        return jumped(x, xp)

    axes = [js.uniform_axis(-1, 1, 18, setting["periodic"]), js.uniform_axis(-1, 1, 37, open=setting["open"] and "lo")]
    if has_finite_axis(setting):
        clock = js.finite_axis(tau * np.arange(TICKS), periodic=True)
        axes.insert(0, clock if setting["finite axis"] == "clock" else js.finite_axis([0, 1]))
        matrix = np.pad(matrix, (1, 0))
    growth = js.GrowthBound(np.eye(len(axes)) + tau * matrix if setting["discrete"] else matrix)
    uncertain = js.Box(0.09, 0.11) if setting["uncertain"] else None
    return js.abstract(
        js.System(
            f, setting["disturbance"], setting["discrete"], uncertain, jump if FEATURES["jump"](setting) else None
        ),
        js.Grid(axes),
        inputs_of(setting),
        tau,
        growth if setting["bound"] == "growth" else js.Validated(setting["bound"]),
        setting["measurement error"],
        holds=setting["holds"],
        between_samples=setting["between samples"] != "no",
        admissible=g if setting["admissible"] else None,
        input_slack=setting["input slack"],
        feedback=k if setting.get("feedback") else None,
        delay=setting["delay"] * tau,
        rate_limit=STEP / tau if setting["rate limit"] else None,
        memory=1 if setting["boxes"] == "recomputed" else None,
        devices=jax.devices()[: setting["devices"]],
    )


def force(setting, monkeypatch):
    """Returns the list to which the arenas that are used get added."""
    arenas, choose, used = choice.candidates, choice.choose, []

    def watched(boxes, cells, block):
        with monkeypatch.context() as only_here:
            if block and setting["between samples"] == "cell arena":
                only_here.setattr(choice, "candidates", lambda boxes: arenas(boxes)[-1:])
            arena, data = choose(boxes, cells, block)
        used.append(type(arena).__name__.removesuffix("Test").lower())
        return arena, data

    if setting["arena"] == "cell":
        monkeypatch.setattr(choice, "candidates", lambda boxes: arenas(boxes)[-1:])
    if setting["arena"] == "narrow" or setting["shared maps"]:  # tiles are then settled as one too
        monkeypatch.setattr(interface, "FINE_GRID", 0)
    monkeypatch.setattr(choice, "choose", watched)
    if setting["accelerator"]:
        monkeypatch.setattr(Placement, "on_cpu", False)
    return used


def expected_steps(model, setting):
    """Over the model's whole space, with its outer cells and its acting inputs."""
    space, error, goal = model.space, model.measurement_error, setting["goal"]
    wall, room, low, high = sets_of(setting)
    # Between samples, a clock is up to half a period from the nearest of its values.
    ticks = setting["finite axis"] == "clock" and model.between_samples
    margin = error + ticks * model.tau / 2 * (np.arange(len(error)) == 0)
    free = plain.cells_of(space.spread(~wall.touching(space.extended, margin)))
    room, low, high = (plain.cells_of(space.spread(part.inside(space.extended, error))) for part in (room, low, high))
    room, low = room & free, low & free
    ends, paths = plain.tabled(model), plain.tabled(model, paths=True) if model.table.layout.has_paths else None
    if goal == "stay":
        return dict.fromkeys(plain.stay(plain.confined(ends, paths, room), room), 0)
    if goal == "stay until":
        both = sets_of(setting)[1] & ~wall | sets_of(setting)[3]
        either = (
            room | high if model.between_samples else plain.cells_of(space.spread(both.inside(space.extended, error)))
        )
        post = plain.confined(ends, paths, room if model.between_samples else either)
        return dict.fromkeys(plain.stay(post | {cell: {0: set()} for cell in high}, either), 0)
    post = plain.confined(ends, paths, free)
    if goal == "patrol":
        return plain.visit_for_ever(post, [high & free, low], free)
    targets = {"reach": [low], "visit": [high & free, low]}.get(goal)
    return plain.visit(post, targets or [plain.stay(plain.confined(ends, paths, low), low)], free)


def within(box, x):
    return ((x >= box.lo) & (x <= box.hi)).all(axis=-1)


def true_runs(setting, controller, periods, rng):
    """From a corner of each winning cell. Returns their bounds in periods, and the states (runs, periods, times, n)."""
    tau, grid, cells = period(setting), controller.grid, np.argwhere(controller.winning)
    lo, hi = grid.bounds(cells)
    real = np.arange(grid.ndim) >= has_finite_axis(setting)
    measured = np.where(rng.random(lo.shape) < 0.5, lo + 1e-12 * real, hi - 1e-12 * real)

    def extreme(size):
        return size * rng.choice([-1, 1], lo.shape) * real

    x = np.clip(measured + extreme(setting["measurement error"]), -1, 1)
    memory, history = np.zeros(len(cells), int), []
    before = np.tile(min(inputs_of(setting), key=np.linalg.norm), (len(x), 1))
    for _ in range(periods):
        # After a task that ends, a run may go anywhere. It is then held.
        alive = controller.contains(measured, memory)
        u = before.copy()
        is_wished = setting["input slack"] or setting["rate limit"] or setting["delay"]
        wanted = extreme(1.0)[alive, -2:] if is_wished else None
        memory[alive], u[alive] = controller.step(memory[alive], measured[alive], wanted=wanted)
        assert not setting["rate limit"] or np.abs(u - before).max() <= STEP + 1e-12
        if setting["admissible"]:
            wrapped = (x + 1) % 2 - 1 if setting["periodic"] else x
            assert not (
                alive & (np.abs(wrapped[:, -2] - 0.9) < 0.05) & (u[:, 0] > 0.5) & ~controller.move(memory, x).finished
            ).any()
        push, path, lift = extreme(setting["disturbance"]), [x], 0.1 + extreme(0.01 * setting["uncertain"])[:, -1]
        if setting["finite axis"] == "mode":
            x = jumped(x.T, np).T
        for part in range(1 if setting["discrete"] else 20):
            acting = before if part < 20 * setting["delay"] else u
            if setting["discrete"]:
                x = x + tau * rates(setting, x.T, acting.T, np, lift).T + push
            else:
                x = plain.rk4(lambda y: rates(setting, y.T, acting.T, np, lift).T + push, x, tau / 20, 1)  # noqa: B023
            path.append(x)
        x, before = np.where(alive[:, None], x, np.nan), u
        measured = x + extreme(setting["measurement error"])
        history.append(np.stack(path[:-1], axis=1))
    states = np.stack(history, axis=1)
    if setting["periodic"]:
        states[..., -2] = (states[..., -2] + 1) % 2 - 1
    if setting["finite axis"] == "clock":
        states[..., 0] = (states[..., 0] + 1e-9) % (TICKS * tau)
    return controller.steps[controller.winning], states


def check_promises(setting, controller):
    goal, worst, (wall, room, low, high) = setting["goal"], int(controller.steps.max()), sets_of(setting)
    bounds, states = true_runs(setting, controller, 3 * worst + 12, np.random.default_rng(0))
    domain = box(setting, [-1, -np.inf if setting["open"] else -1], [1, 1])
    for bound, run in zip(bounds, states if setting["between samples"] != "no" else states[:, :, :1]):
        arrivals = [0]
        for target in {"stay": [], "stay until": [], "visit": [high, low], "patrol": [high, low] * 2}.get(goal, [low]):
            arrivals.append(arrivals[-1] + np.flatnonzero(within(target, run[arrivals[-1] :, 0]))[0])
        assert arrivals[:3][-1] <= bound
        promised = run[: arrivals[-1]] if goal in ("reach", "visit") else run
        if goal == "stay until":
            promised = run[~np.logical_or.accumulate(within(high, run[:, 0]))]
        assert within(domain, promised).all() and not within(wall, promised).any()
        if goal in ("stay", "stay until"):
            assert within(room, promised).all()
        if goal == "reach and stay":
            assert within(low, run[bound:]).all()


def test_every_pair_of_options_occurs():
    values = [(name, value) for name, values in OPTIONS.items() for value in values]
    wanted = {(a, b) for a, b in itertools.combinations(values, 2) if a[0] != b[0] and possible(dict([a, b]))}
    assert wanted == set().union(*map(pairwise.pairs_in, SETTINGS))
    for changes in FEWER, FEEDBACK:
        occurring = {item for setting in with_each_value(changes) for item in setting.items()}
        assert occurring == {(name, value) for name, values in (OPTIONS | changes).items() for value in values}


@pytest.mark.parametrize("setting", [pytest.param(s, marks=[] if s in QUICK else pytest.mark.slow) for s in SETTINGS])
def test_combination(setting, monkeypatch):
    used, served = force(setting, monkeypatch), forced_sharing(monkeypatch) if setting["shared maps"] else []
    model = make_model(setting)
    controller = js.synthesize(model, goal_of(setting))
    # No map gives the path across a jump, or across a change of input within a period.
    is_cut = setting["finite axis"] == "mode" or setting["delay"] == 0.25
    assert bool(served and served[0].any()) == setting["shared maps"] or (is_cut and model.between_samples)
    assert used[0] == setting["arena"] and model.stores_boxes == (setting["boxes"] == "stored")
    steps = {cell: controller.whole_steps[cell] for cell in plain.cells_of(controller.whole_steps >= 0)}
    assert steps == expected_steps(model, setting)
    is_timed = setting["goal"] not in ("stay", "stay until")
    assert controller.winning.sum() > 100 and (not is_timed or controller.steps.max() > 2), "too hard to test anything"
    check_promises(setting, controller)


# A formula must win the same cells in the same steps as the goal that it restates.
FEWER = {"in temporal logic": [True], "goal": ["stay", "patrol"], "holds": [(1,), (2, 3)]}
FEWER |= {"between samples": ["no", "same arena"], "delay": [0, 1], "disturbance": [0]}
FEWER |= {"arena": ["cell", "row"], "bound": ["float64"], "accelerator": [False]}


@pytest.mark.slow
@pytest.mark.parametrize("setting", with_each_value(FEWER))
def test_combination_in_temporal_logic(setting, monkeypatch):
    test_combination(setting, monkeypatch)


# The options that a law refuses are left out, and two goals stand for all: a law changes only the boxes and the input.
FEEDBACK = {"feedback": [True], "input slack": [0], "admissible": [False], "bound": ["float64", "float32"]}
FEEDBACK |= {"goal": ["reach and stay", "patrol"], "arena": ["cell", "row"], "holds": [(1,), (2, 3)]}
FEEDBACK |= {"between samples": ["no", "same arena"], "finite axis": ["none", "clock"], "delay": [0]}
FEEDBACK |= {"rate limit": [False]}


@pytest.mark.slow
@pytest.mark.parametrize("setting", with_each_value(FEEDBACK))
def test_combination_with_feedback(setting, monkeypatch):
    test_combination(setting, monkeypatch)

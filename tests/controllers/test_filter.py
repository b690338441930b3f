"""The safety filter, against a plain one in exact arithmetic, against C, and in closed loop."""

import dataclasses
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xla_modes
from compiled_c import run_compiled
from hypothesis import given
from hypothesis import strategies as st

import jaxsym as js
from jaxsym._runtime import float64
from jaxsym.checks.certificate import certify
from jaxsym.synthesis import solve

SLACK = np.array([0.3, 0.1])
PLANE = js.Problem(
    js.System(lambda x, u: u, input_labels=["v", "ω"]),
    js.Grid([js.uniform_axis(-1, 1, 30)] * 2),
    [[a, b] for a in (-0.9, -0.3, 0, 0.9) for b in (-0.7, 0, 0.7)],
    0.2,
    js.Visit([js.Box([-0.9, -0.6], [-0.2, 0.6]), js.Box([0.2, -0.6], [0.9, 0.6])], repeat=True),
    input_slack=SLACK,
    holds=[1, 3],
    labels=["east", "north"],
)


@pytest.fixture(scope="module")
@xla_modes.unoptimised()
def controller():
    return PLANE.solve()


@pytest.fixture(scope="module")
def asked(controller):
    """Memories, states and wishes: ends of boxes, their neighbours, ties, extremes and random numbers."""
    rng, count, columns = np.random.default_rng(0), 4000, []
    for values, slack in zip(controller.inputs.T, SLACK):
        ends = np.concatenate([values - slack, values + slack, values, values / 2])
        extremes = [0.0, -0.0, 5e-324, 1e-44, -1e-44, 1e-200, 1e30, -1e30, 1e300, np.inf, -np.inf]
        special = [*ends, *np.nextafter(ends, 9), *np.nextafter(ends, -9), *extremes * 5]
        columns.append(np.where(rng.random(count) < 0.6, rng.choice(special, count), rng.uniform(-1.5, 1.5, count)))
    memory = rng.integers(0, np.where(rng.random(count) < 0.7, controller.strategy.modes, controller.memories))
    x = rng.uniform(-1.05, 1.05, (count, 2)).astype(np.float32).astype(float)
    return memory, x, np.column_stack(columns)


def exact(values):
    return np.array([Fraction(float(value)) for value in np.clip(np.ravel(values), -1.7e308, 1.7e308)])


def assert_nearest(inputs, slack, wish, u, tolerance):
    """`u` is in a real box around one of the inputs, is the wish if that is in one, and is as near as any point."""
    boxes = [(exact(row) - exact(slack), exact(row) + exact(slack)) for row in inputs]
    wanted, got = exact(wish.astype(float)), exact(u.astype(float))
    assert any((lo <= got).all() and (got <= hi).all() for lo, hi in boxes)
    points = [np.minimum(np.maximum(wanted, lo), hi) for lo, hi in boxes]
    distances = [((point - wanted) ** 2).sum() for point in points]
    if min(distances) == 0:
        assert u.tobytes() == wish.tobytes()
    best = points[distances.index(min(distances))]
    # Rounding may decide a near tie, but only the channels on which the two points differ can excuse it.
    mine = min(points, key=lambda point: abs(point - got).max())
    excuse = (abs(mine - best) * (1 + abs(wanted))).sum() * Fraction(tolerance)
    assert abs(mine - got).max() <= tolerance and ((mine - wanted) ** 2).sum() - min(distances) <= excuse


@pytest.mark.parametrize("mode", ["eager", "float32", "float64"])
def test_it_gives_the_nearest_safe_input(controller, asked, mode):
    memory, x, wish = (array[controller.contains(asked[1], asked[0])][:600] for array in asked)

    def step(memory, x, wish):
        return controller.step(memory, x, wanted=wish)[1]

    if mode == "eager":
        u = step(memory, x, wish)
    elif mode == "float32":
        with np.errstate(over="ignore"):
            wish = wish.astype(np.float32)
        u = np.asarray(jax.jit(jax.vmap(step))(memory, x, wish))
    else:
        with float64():
            u = np.asarray(jax.jit(step)(memory, x, wish))
    assert u.dtype == wish.dtype and 20 < (u == wish).all(axis=1).sum() < 500
    for allowed, *pair in zip(controller.allowed(x, memory), wish, u):
        assert_nearest(controller.inputs[allowed], SLACK, *pair, 8 * float(np.finfo(u.dtype).eps))


def allowing_all(controller, inputs, slack):
    """A controller that allows each of these inputs wherever `controller` allows any."""
    bits = np.packbits(np.ones(len(inputs), bool), bitorder="little")
    allowed = controller.strategy.allowed.any(axis=-1, keepdims=True) * bits
    strategy = dataclasses.replace(controller.strategy, allowed=allowed)
    return dataclasses.replace(controller, inputs=np.array(inputs), input_slack=slack, strategy=strategy, holds=(1,))


def pairs(numbers):
    return st.tuples(numbers, numbers)


@given(
    st.lists(pairs(st.floats(-4, 4)), min_size=1, max_size=10),
    pairs(st.floats(0, 2)),
    pairs(st.floats(-5, 5) | st.floats(allow_nan=False)),
)
def test_any_inputs_slack_and_wish(controller, inputs, slack, wish):
    inputs = np.round(inputs, 6)
    u = allowing_all(controller, inputs, slack)([0, 0], 0, wanted=wish)
    assert_nearest(inputs, slack, np.array(wish), u, 1e-14)


def test_without_slack_it_gives_the_nearest_input_and_ties_go_to_the_least(controller):
    plain = allowing_all(controller, [[1.0, 0], [0.1, 0], [0.0, 0], [-1.0, 0]], None)
    wishes = [[0.6, 9], [-0.5, 0], [-np.inf, 0], [0.11, 0]]
    assert plain([0, 0], 0, wanted=wishes)[:, 0].tolist() == [1, 0, -1, 0.1]
    traced = jax.jit(lambda wish: plain([0, 0], 0, wanted=wish))(np.array(wishes))
    assert np.array_equal(traced[:, 0], np.float32([1, 0, -1, 0.1]))


def test_a_wish_starts_the_shortest_hold_of_its_input_and_cannot_leave_it(controller):
    cells = np.argwhere(controller.winning)
    x = np.mean(controller.grid.bounds(cells), axis=0)
    octets = controller.move(0, x).allowed
    short, long = np.unpackbits(octets, axis=-1, count=24, bitorder="little").reshape(-1, 2, 12).swapaxes(0, 1)
    rows, numbers = np.nonzero((short | long) * (controller.inputs[:, 0] != -0.3))  # that box overlaps others
    run, inputs = controller.start(), controller.inputs[numbers]
    assert np.array_equal(run(x[rows], wanted=inputs), inputs)
    holding = run.memory >= controller.strategy.modes
    assert holding.any() and np.array_equal(holding, short[rows, numbers] == 0)
    assert np.allclose(run(x[rows], wanted=[9, -9])[holding], inputs[holding] + SLACK * [1, -1])


@pytest.mark.parametrize("slack", [SLACK, None])
def test_c_and_a_saved_file_give_the_same_bits(controller, asked, slack, tmp_path):
    dataclasses.replace(controller, input_slack=slack).save(tmp_path / "saved")
    memory, x, wish = asked
    move = dataclasses.replace(controller, input_slack=slack).move(memory, x, wanted=wish)
    broken = np.where([False, True], np.nan, wish)
    rows = np.tile(memory, 2), np.tile(x, (2, 1)), np.vstack([wish, broken])
    answers = run_compiled(js.load(tmp_path / "saved"), tmp_path, *rows)
    for answer, expected in zip(np.split(answers, 2), [move, controller.move(memory, x)]):
        known = expected.known
        assert np.array_equal(answer[:, 0] == 0, known) and np.array_equal(answer[~known, 1], memory[~known])
        assert answer[known, 1:].tobytes() == np.column_stack([expected.memory, expected.u])[known].tobytes()


def test_a_traced_nan_wish_is_ignored(controller, asked):
    memory, x, wish = asked
    broken = np.where(np.arange(wish.size).reshape(-1, 2) % 4 % 3 == 0, np.nan, wish.clip(-9, 9))
    got, plain = jax.jit(controller.step)(memory, x, wanted=broken), controller.move(memory, x)
    assert np.array_equal(got[0], plain.memory) and np.array_equal(got[1], np.float32(plain.u), equal_nan=True)


def test_bad_wishes_and_bad_fields_are_refused(controller):
    for wish in 0.5, [0.5], [1, 2, 3], np.zeros((4, 2)):
        with pytest.raises(ValueError, match=r"wanted must have shape \(2,\), or \(3, 2\)"):
            controller.step(0, np.zeros((3, 2)), wanted=wish)
    for wish, words in ([0, np.nan], "wanted holds NaN"), ("left", "real numbers"):
        with pytest.raises(ValueError, match=words):
            controller.start()([0, 0], wanted=wish)
    with pytest.raises(js.OutsideWinningSetError):
        controller.step(0, [5, 5], wanted=np.zeros((3, 2)))
    for field, value in (
        ("input_slack", -1),
        ("input_slack", [1, 2, 3]),
        ("state_labels", "xy"),
        ("input_labels", ["u"]),
    ):
        with pytest.raises(ValueError, match=field):
            dataclasses.replace(controller, **{field: value})


def test_one_channel_takes_plain_numbers(controller):
    single = allowing_all(dataclasses.replace(controller, input_labels=None), [[-1.0], [1.0]], 0.5)
    assert single([0, 0], 0, wanted=0.7).tolist() == [0.7]
    assert single(np.zeros((2, 2)), 0, wanted=[-0.1, 3]).tolist() == [[-0.5], [1.5]]
    with pytest.raises(ValueError, match="wanted must have shape"):
        single([0, 0], 0, wanted=[-0.1, 3])


def test_a_controller_has_its_problems_names(controller):
    assert (controller.state_labels, controller.input_labels) == (("east", "north"), ("v", "ω"))


@pytest.mark.unoptimised
def test_with_slack_the_certificate_checks_actions_that_are_not_preferred():
    model = PLANE.abstract()
    solution = solve(model, PLANE.spec)
    right = solution.controller
    allowed, last = right.strategy.allowed.copy(), right.preference[-1]  # the longest hold of a push to the right
    allowed[0, -2, 15, last // 8] |= 1 << last % 8
    wrong = dataclasses.replace(right, strategy=dataclasses.replace(right.strategy, allowed=allowed))
    assert np.array_equal(wrong.choose(allowed), right.choose(right.strategy.allowed))
    with pytest.raises(js.CertificateError, match=r"input 11 in cell \[28, 15\] for 3 periods"):
        certify(model, wrong, solution.cells)


@pytest.mark.slow
@pytest.mark.parametrize("holds", [1, [1, 4]])
def test_hostile_agents_stay_safe(holds):
    tau, agents = 0.2, 10_000
    cart = js.System(lambda x, u: [x[1], u[0]], disturbance=1e-4)  # this covers the rounding to float32 in the runs
    grid, safe = js.Grid([js.uniform_axis(-1.2, 1.2, 96)] * 2), js.Box([-1, -1], [1, 1])
    problem = js.Problem(cart, grid, np.linspace(-1, 1, 5), tau, js.Stay(safe), holds=holds, input_slack=0.25)
    controller = problem.solve()
    cells = np.random.default_rng(0).choice(np.argwhere(controller.winning), agents)

    def period(carry, key):
        memory, x = carry
        noise = jax.random.uniform(key, (agents,), minval=-1.5, maxval=1.5)
        wishes = [9 * jnp.sign(x[:, 0]), 9 * jnp.sign(x[:, 1]), jnp.inf, noise, jnp.where(noise > 0, jnp.nan, -1e30)]
        wish = jnp.choose(np.arange(agents) % len(wishes), wishes, mode="clip")
        memory, u = controller.step(memory, x, wanted=wish[:, None])
        x = jnp.column_stack([x[:, 0] + tau * x[:, 1] + tau**2 / 2 * u[:, 0], x[:, 1] + tau * u[:, 0]])
        return (memory, x), ((jnp.abs(x) <= 1).all(), jnp.abs(x).max(), (u[:, 0] == wish)[3::5].mean())

    start = np.zeros(agents, np.int32), np.mean(grid.bounds(cells), axis=0)
    _, (inside, furthest, granted) = jax.lax.scan(period, start, jax.random.split(jax.random.key(0), 1000))
    assert inside.all() and furthest[-100:].max() > 0.95 and granted.mean() > 0.3

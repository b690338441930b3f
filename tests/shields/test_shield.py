"""A cart on a rail, whose safe set is known: it can stop in time where `v^2 / 2a` is less than the room ahead."""

import copy
import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from flying import Gusts, at_the_rim, fly

import jaxsym as js
from jaxsym._runtime import float64
from jaxsym.shields.solver import Solver, solve

pytestmark = pytest.mark.unoptimised
DOMAIN, INPUTS, TAU, GUST = js.Box([-1, -2], [1, 2]), js.Box([-3.1], [3.1]), 0.05, 0.3


def cart(x, u):
    return [x[1], u[0]]


def made(**changes):
    arguments = {"system": js.System(cart, [0, GUST]), "domain": DOMAIN, "inputs": INPUTS, "tau": TAU, "rest": [0, 0]}
    return js.Shield(**arguments | {"between_samples": True} | changes)


@pytest.fixture(scope="module")
def shield():
    return made(measurement_error=0.002)


def room(x):
    """Less the distance in which the cart can stop against the worst gust."""
    return 1 - x[..., 0] * np.sign(x[..., 1]) - x[..., 1] ** 2 / 2 / (3.1 - GUST)


def hostile_runs(shield, step=None):
    measured = at_the_rim(shield, 30)
    gusts, errors, wishes = Gusts(0, [GUST], 30, 1), Gusts(0, [0.002] * 2, 30, 2), Gusts(0, [4], 30, 3)
    first = [errors.now]

    def error():
        gusts()
        return first.pop() if first else errors()

    runs = fly(shield, lambda x, u: cart(x, u + gusts.now.T), measured - errors.now, 120, wishes, error, step)
    assert (np.abs(runs.paths) <= DOMAIN.hi).all() and (np.abs(runs.inputs) <= 3.1).all()
    return runs


def test_it_accepts_nearly_all_that_can_be_held_and_no_more(shield):
    x = np.random.default_rng(0).uniform(DOMAIN.lo, DOMAIN.hi, (500, 2))
    accepted = shield.contains(x)
    assert (room(x[accepted]) > 0).all() and accepted.sum() > 0.95 * (room(x) > 0).sum()
    assert not shield.contains([[np.nan, 0], [1.5, 0], [0, np.inf]]).any()
    assert shield.contains(np.zeros((2, 0, 2))).shape == (2, 0) and shield.contains([0, 0]).shape == ()


def test_hostile_agents_come_near_the_walls_and_never_hit_them(shield):
    assert np.abs(hostile_runs(shield).paths[:, 60:, :, 0]).max() > 0.97


def test_the_last_plan_goes_on_when_every_later_proof_fails(shield):
    setting, broken = shield.solver.setting, copy.copy(shield)
    tunings = setting.backups.tunings
    unreachable = tunings.regions._replace(coordinates=1e9 * tunings.regions.coordinates)
    backups = dataclasses.replace(setting.backups, tunings=tunings._replace(regions=unreachable, longest=np.zeros(3)))
    broken.solver = Solver(dataclasses.replace(setting, backups=backups))
    assert not broken.contains([0, 0])
    memories = [shield.initial_memory]

    def step(x, wanted):
        memory, u = (broken if memories[1:] else shield).step(memories[-1], x, wanted=wanted)
        memories.append(memory)
        return u

    runs = hostile_runs(shield, step)
    assert (np.array(memories[1:]) == memories[1]).all() and np.abs(runs.samples[:, -1, 1]).max() < 0.3


def test_a_wish_that_passes_comes_back_bit_for_bit(shield):
    wishes = np.array([np.pi / 7, -0.0, 5e-324, 3.1, -3.1])[:, None]
    assert shield.start()([0, 0], wanted=wishes).tobytes() == wishes.tobytes()
    assert shield.start()([0, 0], wanted=[[np.inf], [-7]]).tolist() == [[3.1], [-3.1]]


def test_any_other_becomes_an_input_near_it(shield):
    x = np.column_stack([np.linspace(0.7, 0.8, 40), np.ones(40)])
    u = shield.start()(x, wanted=3.1)[:, 0]
    pushes = np.linspace(-3.1, 3.1, 200)[:, None] + GUST
    after = np.stack(np.broadcast_arrays(x[:, 0] + TAU + pushes * TAU**2 / 2, 1 + pushes * TAU), axis=-1)
    best = np.where(room(after) > 0, pushes - GUST, -3.1).max(axis=0)
    assert (u <= best + 0.04).all() and np.median(best - u) < 1.2 and len(np.unique(u.round(1))) > 4


def test_a_gentle_controller_is_left_alone(shield):
    wishes = []

    def gentle(x):
        wishes.append(0.5 * np.sin(len(wishes) / 10) - x[:, :1] - 2 * x[:, 1:])
        return wishes[-1]

    runs = fly(shield, cart, np.random.default_rng(0).uniform(-0.5, 0.5, (10, 2)), 100, gentle)
    assert (runs.inputs == np.stack(wishes, axis=1)).all()


def test_it_rests_anywhere_on_the_rail(shield):
    runs = fly(shield, cart, np.array([[0.5, 0.0], [-0.6, 0.3]]), 100, lambda _: None)
    np.testing.assert_allclose(runs.samples[:, -1], [[0.5, 0], [-0.55, 0]], atol=0.05)


def test_jit_vmap_scan_and_grad_in_float32(shield):
    def run(x, wish):
        def period(carry, _):
            memory, x = carry
            memory, u = shield.step(memory, x, wanted=wish)
            return (memory, x + TAU * jnp.array([x[1] + TAU / 2 * u[0], u[0]])), (x, u)

        return jax.lax.scan(period, (shield.initial_memory, x), length=60)[1]

    starts, wishes = jnp.array([[0, 0], [0.5, 1], [0, 0], [0.99, 1.9]]), jnp.array([0.01, 9, np.nan, 0])
    runs = jax.jit(jax.vmap(run))
    assert "callback" not in runs.lower(starts, wishes).as_text()
    x, u = runs(starts, wishes)
    assert u.dtype == np.float32 and (u[0] == wishes[0]).all() and np.isnan(u[3]).all()
    assert (np.abs(np.asarray(u[:3], float)) <= 3.1).all() and 0.95 < x[1, :, 0].max() < 1 and np.abs(u[2]).max() < 1e-3

    slope = jax.vmap(jax.grad(lambda wish, x: shield.step(shield.initial_memory, x, wanted=wish)[1][0]))
    assert slope(jnp.array([3.0, 3.0]), jnp.array([[0, 0], [0.79, 1]])).tolist() == [1, 0]
    assert jax.vmap(shield.contains)(starts).tolist() == [True, True, True, False]
    assert jax.jit(lambda y: y + shield.contains([0, 0]))(1) == 2


@pytest.mark.slow
@pytest.mark.parametrize("on_cpu", [True, False])
def test_a_traced_batch_in_float64_gets_the_eager_inputs(shield, on_cpu):
    x, wishes = at_the_rim(shield, 300, halvings=4), np.random.default_rng(0).uniform(-3, 3, (300, 1))
    with float64(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        if on_cpu:  # and split over two devices
            mesh, split = jax.sharding.Mesh(np.array(jax.devices()), ("states",)), jax.sharding.PartitionSpec("states")

            def step(x, wish):
                return shield.step(shield.initial_memory, x, wanted=wish)[1]

            u = jax.jit(jax.shard_map(step, mesh=mesh, in_specs=split, out_specs=split))(x, wishes)
        else:
            rows = np.hstack([np.zeros((300, 3)), x, wishes])
            u = jax.jit(float64()(solve), static_argnums=0)(False, shield.solver.setting, rows, 300, False)[:, 3:4]
    np.testing.assert_allclose(u, shield.start()(x, wanted=wishes), atol=1e-5)


@pytest.mark.slow
def test_simulate_plot_and_audit(shield):
    system = shield.task.system
    runs = js.simulate(system, shield, [[0, 0], [0.5, -1]], 80, measurement_error=0.002, wanted=lambda x: 9 * x[1] + 1)
    assert (runs.failure == -1).all() and 0.9 < np.abs(runs.states[..., 0]).max() < 1
    panels = js.plot.time_series(runs, shield)
    assert [panel.get_yticks()[-1] for panel in panels] == [1, 2, 3.1]
    plt.close("all")
    assert "keep the guarantee, for 1,000 periods" in repr(js.audit(shield, samples=1000))

    boastful = copy.copy(shield)
    boastful.task = dataclasses.replace(shield.task, system=js.System(cart, [0, 5 * GUST]))
    assert "is outside the domain" in js.audit(boastful, samples=1000).controller_fault


def test_a_reading_in_float32_far_from_zero():
    room = js.System(lambda x, u: x + 0.1 * u, discrete=True)
    run, x = js.Shield(room, js.Box(293, 295), js.Box(-1, 1), 1, 294).start(), np.linspace(294, 294.9, 32)[:, None]
    for _ in range(20):
        reading = x.astype(np.float32)
        x = x + 0.1 * run(reading, wanted=10 * (295 - 3e-6 - reading.astype(float)))
        assert x.max() < 295
    assert x.min() > 294.99


def test_a_brake_gets_a_pull_unless_it_stops_at_zero():
    """Near 20 m/s, a speed in float32 hides a difference that would close the gap in the end."""
    for speed, is_parked in (0, True), (20, False):
        system = js.System(lambda x, u, speed=speed: [speed - x[1], u[0]])
        domain, backup = js.Box([5, speed - 5], [15, speed + 5]), lambda x, speed=speed: speed - x[1]
        backups = made(system=system, domain=domain, rest=[10, speed], backup=backup).solver.setting.backups
        assert backups.parked[0] == is_parked and backups.tunings.gain.any() != is_parked


def test_rest_may_be_near_a_face_of_the_domain():
    forward = made(system=js.System(cart), domain=js.Box([0, -0.01], [100, 30]), rest=[50, 0], backup=None)
    assert forward.contains([[50, 0], [10, 1]]).any()


def test_misuse_is_explained(shield, tmp_path):
    memory, system = shield.initial_memory, shield.task.system
    for call, kind, words in [
        (lambda: shield.start()([0.9, 1.9]), js.OutsideWinningSetError, "cannot be shielded: no backup law"),
        (
            lambda: shield.step(shield.step(memory, [0, 0])[0], [1.1, 0]),
            js.OutsideWinningSetError,
            "outside the domain",
        ),
        (lambda: js.simulate(system, shield, [0.9, 1.9], 5), js.OutsideWinningSetError, "cannot be shielded"),
        (lambda: js.simulate(system, shield, [0, 0], 5, wanted=np.zeros(4)), ValueError, r"broadcast to \(5, 1\)"),
        (lambda: js.simulate(system, shield, [0, 0], 5, acting=[0]), ValueError, "no delay"),
        (lambda: shield([0, 0]), ValueError, "remember its last proved plan"),
        (lambda: shield.step(0, [0, 0]), ValueError, "initial_memory"),
        (lambda: shield.step([9, 0, 0], [0, 0]), ValueError, "initial_memory"),
        (lambda: shield.step([1, 0, 0.5], [0, 0]), ValueError, "initial_memory"),
        (lambda: shield.step(memory, [0, 0], wanted=np.nan), ValueError, "NaN"),
        (lambda: shield.step(memory, [0, 0, 0]), ValueError, "shape"),
        (lambda: shield.save(tmp_path / "a.jaxsym"), ValueError, "needs f at run time"),
        (lambda: js.export(shield, tmp_path / "a.c"), ValueError, "needs f at run time"),
        (lambda: js.plot.winning_set(shield), TypeError, "A shield has none"),
        (lambda: js.audit(shield, shield), TypeError, r"audit\(shield\)"),
    ]:
        with pytest.raises(kind, match=words):
            call()
    assert not list(tmp_path.iterdir())
    for words in "at all times", "disturbance within (0, 0.3)", "error within (0.002, 0.002)", "for ever":
        assert words in shield.guarantee


REFUSED = {
    "no rest point": {"rest": [0, 1]},
    "strictly inside": {"rest": [1, 0]},
    "one state": {"rest": [0]},
    "rest is in the set to avoid": {"avoid": js.Box([-0.1, -1], [0.1, 1])},
    "finite box": {"domain": js.Box([-1, -np.inf], [1, 2])},
    "must be a Box": {"inputs": [-1, 0, 1]},
    "no width": {"inputs": js.Box([1], [1])},
    "cannot be an array": {"avoid": np.zeros((1, 1), bool)},
    "dimension 1": {"avoid": js.Box([0.5], [0.6])},
    "with a jump": {"system": js.System(cart, jump=lambda x, u: x)},
    "no state between": {"system": js.System(cart, discrete=True)},
    "disturbance may be too large": {"system": js.System(cart, [0, 4])},
    "measurement error may be too large": {"system": js.System(cart), "measurement_error": 1},
    "cannot be stabilised": {"system": js.System(lambda x, u: [x[0], u[0] - x[1]])},
    "stay wherever it stops": {"system": js.System(lambda x, u: [x[1] ** 2, u[0]], 0.01)},
    "does not bring the plant back": {"backup": lambda x: x[0] - x[1]},
    "beyond the limits": {"backup": lambda x: 5 - x[0] - x[1]},
    "it jumps": {"backup": lambda x: -np.sign(x[0] + x[1])},
    "the plant moves by": {"backup": lambda x: 2.5 - x[0] - x[1]},
    "1 in all": {"backup": lambda x: -x},
    r"backup\(x\) of the state": {"backup": lambda x, v: -x[0]},
    "must be a function": {"backup": [1, 2]},
}


@pytest.mark.parametrize("words", REFUSED)
def test_bad_arguments_are_explained(words):
    with pytest.raises((TypeError, ValueError), match=words):
        made(**REFUSED[words])


@pytest.mark.slow
def test_the_plant_may_rest_near_an_obstacle_of_a_large_domain():
    wall = js.Box([9, -np.inf], [11, np.inf])
    shield = made(system=js.System(cart), domain=js.Box([0, -2], [20, 2]), rest=[4, 0], avoid=wall)
    assert shield.contains([11.05, 0]) and shield.start()([8.95, 0], wanted=[0]) == 0
    runs = fly(shield, cart, np.array([[11.05, 0], [13, -1]]), 100, lambda x: np.full((2, 1), -3.0))
    assert 11 < runs.paths[..., 0].min() < 11.05

"""Models of python-control, written as its users write them. Its own `dynamics` is the judge."""

import subprocess
import sys
from math import copysign, sin

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsym as js
from jaxsym.plants.plant import Plant

pytestmark = pytest.mark.unoptimised
control = pytest.importorskip("control")
GRID = js.Grid([js.uniform_axis(-1, 1, 4)] * 2)
SPEC = js.Stay(js.Box([-1, -1], [1, 1]))


# The two models, and their constants, are from Astrom and Murray's "Feedback Systems".
def engine_torque(omega, params):
    peak, at, droop = params.get("Tm", 190.0), params.get("omega_m", 420.0), params.get("beta", 0.4)
    return np.clip(peak * (1 - droop * (omega / at - 1) ** 2), 0, None)


def car(t, x, u, params):
    mass, ratios = params.get("m", 1600.0), params.get("alpha", [40, 25, 16, 12, 10])
    speed, throttle, gear, slope = x[0], np.clip(u[0], 0, 1), u[1], u[2]
    drive = ratios[int(gear) - 1] * engine_torque(ratios[int(gear) - 1] * speed, params) * throttle
    losses = mass * 9.8 * (sin(slope) + 0.01 * copysign(1, speed)) + 0.5 * 1.3 * 0.32 * 2.4 * abs(speed) * speed
    return (drive - losses) / mass


def car_in_jax(x, u):
    ratio = jnp.array([40.0, 25, 16, 12, 10])[u[1].astype(int) - 1]
    torque = jnp.maximum(190 * (1 - 0.4 * (ratio * x[0] / 420 - 1) ** 2), 0)
    losses = 9.8 * (jnp.sin(u[2]) + 0.01 * jnp.sign(x[0])) + 0.4992 * jnp.abs(x[0]) * x[0] / 1600
    return ratio * torque * jnp.clip(u[0], 0, 1) / 1600 - losses


def hares_and_lynxes(t, x, u, params):
    hares, lynxes = x
    food = u[0] if u[0] > 0 else 0
    eaten = params["a"] * hares * lynxes / (params["c"] + hares)
    rates = np.zeros(2)
    rates[0] = (1.6 + food) * hares * (1 - hares / 125) - eaten
    rates[1] = 0.6 * eaten - 0.56 * lynxes
    return rates


def hares_and_lynxes_in_jax(x, u):
    eaten = 3.2 * x[0] * x[1] / (50 + x[0])
    return [(1.6 + jnp.maximum(u[0], 0)) * x[0] * (1 - x[0] / 125) - eaten, 0.6 * eaten - 0.56 * x[1]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "model, twin, axes, inputs, tau, goal",
    [
        pytest.param(
            control.nlsys(car, None, states=1, inputs=3),
            car_in_jax,
            [js.uniform_axis(-2, 60, 620)],
            js.input_grid([0, 0.3, 1.5], range(3, 6), [0.19]),
            1.0,
            js.Reach(js.Box([24], [28])),
            id="cruise",
        ),
        pytest.param(
            control.nlsys(hares_and_lynxes, None, states=2, inputs=1, params={"a": 3.2, "c": 50}),
            hares_and_lynxes_in_jax,
            [js.uniform_axis(5, 60, 48), js.uniform_axis(10, 70, 48)],
            np.linspace(-0.5, 2, 6),
            0.3,
            js.Stay(js.Box([8, 15], [50, 65])),
            id="predator and prey",
        ),
    ],
)
@pytest.mark.slow
def test_a_numpy_model_wins_what_its_twin_wins(model, twin, axes, inputs, tau, goal):
    systems = js.System.from_control(model), js.System(twin)
    ours, theirs = (js.Problem(system, js.Grid(axes), inputs, tau, goal).solve().winning for system in systems)
    assert 0.2 < theirs.mean() < 0.9 and (ours != theirs).sum() <= 0.02 * theirs.sum()


def static(function, name, inputs=1, outputs=1):
    return control.nlsys(None, lambda t, x, u, params: function(u), inputs=inputs, outputs=outputs, name=name)


def swinging(name="swing"):
    def update(t, x, u, params):
        return np.array([x[1], u[0] - params["gravity"] * np.sin(x[0])])

    def output(t, x, u, params):
        return np.array([[1.0, 0.0]]) @ x + np.zeros((1, 1)) @ u

    return control.nlsys(update, output, states=2, inputs="u", outputs="y", params={"gravity": 2.0}, name=name)


def by_signal_names():
    gains = control.tf([2, 1], [1, 0.1], inputs="e", outputs="v")
    limit = control.nlsys(None, lambda t, x, u, p: min(max(u[0], -1), 1), inputs="v", outputs="u")
    error = control.summing_junction(inputs=["r", "-y"], output="e")
    return control.interconnect([limit, swinging(), gains, error], inputs="r", outputs="y")


def crossed():
    """The block feeds itself, but no output depends on itself."""
    both = static(lambda u: [np.tanh(u[0]), 1 / (1 + u[1] ** 2)], "both", 2, 2)
    links = [["both.u[1]", "both.y[0]"], ["swing.u", "both.y[1]"], ["both.u[0]", "swing.y"]]
    return control.interconnect(
        [swinging(), both, LAG], check_unused=False, connections=links, inplist=["both.u[0]"], outlist=["swing.y"]
    )


LAG, DEAD_ZONE = control.ss(-2, 1, 1, 0), static(lambda u: 0 if abs(u[0]) < 0.2 else u[0], "dead")
JOINED = {
    "series": lambda: control.series(DEAD_ZONE, LAG, swinging()),
    "feedback": lambda: control.feedback(swinging(), DEAD_ZONE),
    "parallel": lambda: control.parallel(swinging(), LAG) * 3,
    "nested": lambda: control.feedback(control.series(DEAD_ZONE, swinging()), control.ss(-1, 1, 1, 0.5)),
    "with jax": lambda: LAG * static(lambda u: jnp.clip(u, -0.5, 0.5), "limit"),
    "its own saturation": lambda: LAG * static(control.saturation_nonlinearity(0.5), "limit"),
    "by signal names": by_signal_names,
    "crossed": crossed,
}


@pytest.mark.parametrize("name", JOINED)
def test_interconnections_keep_their_dynamics(name):
    model, params, rng = JOINED[name](), {"gravity": 3.0}, np.random.default_rng(0)
    inputs, x = rng.uniform(-1, 1, (20, 1)), rng.uniform(-1, 1, (20, model.nstates))
    system = js.System.from_control(model, params)
    expected = [model.dynamics(0, state, u, params) for state, u in zip(x, inputs)]
    np.testing.assert_allclose(Plant(system, model.nstates, inputs).at(x, np.arange(20)), expected, 1e-6, 1e-7)
    assert list(system.state_labels) == model.state_labels


def test_an_algebraic_loop_is_refused_with_its_blocks():
    loop = control.feedback(static(np.tanh, "soft"), static(lambda u: 2 * u, "gain"))
    with pytest.raises(ValueError, match="algebraic loop through soft, gain: an output depends on itself"):
        js.System.from_control(control.series(loop, LAG))


def test_later_changes_do_not_reach_a_converted_model():
    model = control.series(control.ss(-2, 1, 1, 0), swinging())
    model.params["gravity"] = np.array(2.0)
    system, x, u = js.System.from_control(model), np.ones(3), np.ones(1)
    before = model.dynamics(0, x, u)
    model.syslist[0].A[:], model.params["gravity"][...] = 5, 9.0
    np.testing.assert_allclose([system(x, u), system(jnp.array(x), jnp.array(u))], [before] * 2, 1e-6)


@pytest.mark.parametrize("dt", [0, 0.1, True])
def test_models_keep_their_dynamics_names_and_period(dt):
    names = {"states": ["angle", "speed"], "inputs": ["torque"], "dt": dt}
    linear = control.ss([[0, 1], [-2, -0.3]], [[0], [1]], np.eye(2), 0, **names)
    swing = control.nlsys(lambda t, x, u, p: [x[1], p["b"] * u[0] - p["a"] * jnp.sin(x[0])], None, **names)
    swing.params = {"a": 1.0, "b": 2.0}
    for model, params in (linear, None), (swing, {"a": 3.0}):
        system, x = js.System.from_control(model, params), np.array([0.3, -0.7])
        rate = Plant(system, 2, np.array([[0.5]])).at(x[None], np.array([0]))[0]
        assert rate == pytest.approx(model.dynamics(0, x, [0.5], params), rel=1e-6)
        assert system.discrete == bool(dt) and system.input_labels == ("torque",)
        assert list(js.Problem(system, GRID, [0], 0.1, SPEC).labels) == names["states"]
        if dt == 0.1:
            for build in js.abstract, lambda *args: js.Problem(*args, SPEC):
                with pytest.raises(ValueError, match="period 0.1, but tau is 0.2"):
                    build(system, GRID, [0], 0.2)
        else:
            assert system.period is None


def test_an_open_period_is_warned_of():
    nonlinear = control.nlsys(lambda t, x, u, p: u - x, None, states=1, inputs=1, dt=None)
    for model in control.ss(0.5, 1, 1, 0, None), nonlinear:
        with pytest.warns(js.GuaranteeWarning, match="dt=None.*plant.dt = 0"):
            assert not js.System.from_control(model).discrete


def test_models_that_cannot_be_used_are_refused():
    for model, words in [
        (control.tf([1], [1, 1]), r"control.ss\(plant\)"),
        (control.nlsys(lambda t, x, u, p: x * jnp.sin(t), None, states=1, inputs=1), "reads t"),
        (control.nlsys(lambda t, x, u, p: -x if t < 50 else x, None, states=1, inputs=1), "reads t"),
        (LAG * control.nlsys(None, lambda t, x, u, p: u * sin(t), inputs=1, outputs=1), "reads t"),
        (np.eye(2), "must be a StateSpace"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            js.System.from_control(model)


def test_a_model_that_is_not_converted_is_sent_to_from_control():
    for build in js.System, lambda model: js.Problem(model, GRID, [0], 0.1, SPEC):
        with pytest.raises(TypeError, match="System.from_control"):
            build(swinging())


@pytest.mark.slow
def test_python_control_is_optional():
    code = "import sys; sys.modules['control'] = None; import jaxsym; jaxsym.System.from_control(None)"
    assert "jaxsym[control]" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr

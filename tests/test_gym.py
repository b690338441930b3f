"""Gymnasium's own environments behind tables and a shield, with random actions."""

import subprocess
import sys
import warnings
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.classic_control.cartpole import CartPoleEnv
from gymnasium.utils.env_checker import check_env

import jaxsym as js
from jaxsym.gym import Shielded

pytestmark = [pytest.mark.unoptimised, pytest.mark.filterwarnings("ignore:The environment started outside")]
UPRIGHT = {"x_init": 0.3, "y_init": 0.5}


def state(env):
    return env.state


def pendulum(x, u):
    speed = x[1] + 0.05 * (15 * np.sin(x[0]) + 3 * u[0])
    return [x[0] + 0.05 * speed, speed]


def mountain_car(x, u):
    speed = np.clip(x[1] + 0.001 * u[0] - 0.0025 * np.cos(3 * x[0]), -0.07, 0.07)
    return [x[0] + speed, speed]


def cart_pole(x, u):
    sin, cos = np.sin(x[2]), np.cos(x[2])
    push = (u[0] + 0.05 * x[3] ** 2 * sin) / 1.1
    turn = (9.8 * sin - cos * push) / (0.5 * (4 / 3 - cos**2 / 11))
    return x + 0.02 * np.array([x[1], push - 0.05 * turn * cos / 1.1, x[3], turn])


class AnyForce(CartPoleEnv):
    def __init__(self):
        super().__init__()
        self.action_space = gym.spaces.Box(-1, 1, (1,))

    def step(self, action):
        self.force_mag = 10 * float(action[0])
        with mock.patch.object(self, "action_space", gym.spaces.Discrete(2)):
            return super().step(1)


def table(f, ends, cells, inputs, **options):
    grid = js.Grid(js.uniform_axis(lo, hi, cells) for lo, hi in ends)
    model = js.abstract(js.System(f, discrete=True), grid, inputs, 1, measurement_error=1e-6, **options)
    return js.synthesize(model, js.Stay(js.Box(grid.lo, grid.hi)), progress=False)


@pytest.fixture(scope="module")
def balancer():
    return table(pendulum, [(-0.5, 0.5), (-2, 2)], 80, np.linspace(-1.8, 1.8, 10), input_slack=0.2 - 1e-9)


@pytest.fixture(scope="module")
def valley():
    return table(mountain_car, [(-0.75, -0.3), (-0.02, 0.02)], 150, [-1, 0, 1], holds=[1, 2, 4, 8])


def roll_out(env, steps, options=None, seeds=3):
    """The states, and the share of the actions that were changed. The agent keeps each for a while."""
    states, changed = [], []
    for seed in range(seeds):
        env.reset(seed=seed, options=options)
        env.action_space.seed(seed)
        for k in range(steps):
            action = env.action_space.sample() if k % 20 == 0 else action  # noqa: F821
            _, _, terminated, _, info = env.step(action)
            if isinstance(env, Shielded):
                assert not terminated and env.action_space.contains(info["action_applied"])
                assert info["action_changed"] == (not np.array_equal(info["action_applied"], action))
                changed.append(info["action_changed"])
            states.append(np.array(env.unwrapped.state))
    return np.array(states), np.mean(changed or 0)


def passes_the_check(env):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of wrappers, and of Gymnasium's own spaces
        check_env(env, skip_render_check=True)
    return True


def test_the_pendulum_stays_up(balancer):
    env = Shielded(gym.make("Pendulum-v1"), balancer, state)
    states, changed = roll_out(env, 200, UPRIGHT)
    assert np.abs(states[:, 0]).max() < 0.5 < np.abs(roll_out(env.env, 200, UPRIGHT)[0][:, 0]).max()
    assert 0 < changed < 1 and passes_the_check(env)
    wishes = np.random.default_rng(0).uniform(-2, 2, (40, 1))
    runs = js.simulate(js.System(pendulum, discrete=True), balancer, [0, 0], 40, wanted=wishes)
    assert runs.failure == -1 and runs.inputs[0] == wishes[0] and (runs.inputs != wishes).any()


@pytest.mark.slow
def test_the_mountain_car_stays_in_its_valley(valley):
    env = Shielded(gym.make("MountainCar-v0"), valley, action=lambda u: int(u[0]) + 1)
    (states, changed), alone = roll_out(env, 200), roll_out(env.env, 200)[0]
    assert np.abs(states[:, 0] + 0.525).max() < 0.225 < np.abs(alone[:, 0] + 0.525).max()
    assert 0 < changed < 1 and passes_the_check(env)
    with pytest.raises(ValueError, match=r"gives the action \(-1\), which is not in Discrete"):
        Shielded(gym.make("MountainCar-v0"), valley)


@pytest.mark.slow
def test_the_cart_pole_stays_up_behind_a_shield():
    limits = np.array([2.4, 3, 0.2094, 2])
    shield = js.Shield(js.System(cart_pole, discrete=True), js.Box(-limits, limits), js.Box(-10, 10), 0.02, 0 * limits)
    env = Shielded(AnyForce(), shield, action=lambda u: u / 10)
    states, changed = roll_out(env, 400)
    assert 0.9 < np.abs(states / limits).max() < 1 and 0 < changed < 1 and passes_the_check(env)
    with pytest.raises(ValueError, match="continuous actions"):
        Shielded(gym.make("CartPole-v1"), shield)
    with pytest.raises(ValueError, match="not in Box"):
        Shielded(AnyForce(), shield)


def test_a_reset_outside_is_never_silent(balancer):
    env = Shielded(gym.make("Pendulum-v1"), balancer, state)
    with pytest.warns(UserWarning, match="reset until it started inside"):
        assert env.reset(seed=0)[1]["starts_refused"] > 0
    assert balancer.contains(env.unwrapped.state)
    env.unwrapped.state = np.array([2.0, 0])
    with pytest.raises(js.OutsideWinningSetError):
        env.step(np.zeros(1))
    env = Shielded(gym.make("Pendulum-v1"), balancer, lambda env: env.state + 10)
    with pytest.raises(js.OutsideWinningSetError, match="reset 200 times"):
        env.reset()
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros(1))


def test_misuse_is_explained(balancer):
    with pytest.raises(ValueError, match="state=lambda env"):
        Shielded(gym.make("Pendulum-v1"), balancer).reset()
    with pytest.raises(ValueError, match="Autoreset"):
        Shielded(gym.wrappers.Autoreset(gym.make("Pendulum-v1")), balancer, state)
    cart = js.System(lambda x, u: [x[1], u[0]]), js.Box([-1, -2], [1, 2])
    braking = js.Shield(*cart, js.Box(-6, 2), 0.1, [0, 0], backup=lambda x: -3 * x[1])
    for shield, action in (
        (braking, lambda u: (u + 2) / 4),
        (js.Shield(*cart, js.Box(-1, 1), 0.1, [0, 0]), lambda u: 1 + u / 100),
    ):
        with pytest.raises(ValueError, match="has an offset"):
            Shielded(gym.make("Pendulum-v1"), shield, state, action)
    with pytest.raises(TypeError, match="Controller or Shield"):
        Shielded(gym.make("Pendulum-v1"), pendulum)
    env = Shielded(gym.make("Pendulum-v1"), balancer, state)
    env.reset(seed=0)
    for action in [np.nan], [0, 0]:
        with pytest.raises(ValueError, match="no action of Box"):
            env.step(action)


@pytest.mark.slow
def test_gymnasium_is_an_extra():
    code = "import sys; sys.modules['gymnasium'] = None; import jaxsym as js; js.Shield; js.gym"
    assert "jaxsym[gym]" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr

"""Regions around rest, against true periods from their rims."""

import dataclasses

import numpy as np
import plain
import pytest
from flying import CASES, TAU, planar

import jaxsym as js
from jaxsym._runtime import float64
from jaxsym.laws.invariant import groups_of
from jaxsym.plants.feedback import with_held_input
from jaxsym.shields import repertoire
from jaxsym.shields.task import Task

pytestmark = pytest.mark.unoptimised
GUSTS, ERROR = np.array([0, 0, 0.1, 0.1, 0, 0.1]), 1e-3 * CASES["planar"].limits


def is_proved(loop, coordinates):
    image = loop._image(coordinates)
    return image is not None and loop._holds(image)


def site_of(system, domain, inputs, tau, rest, backup=None, error=None):
    task = Task.of(system, domain, inputs, tau, rest, None, backup, error, False)
    with float64():
        return repertoire._site(
            task, with_held_input(system, len(rest), len(inputs.lo)), task.points, np.zeros(len(rest), bool)
        )


def on_the_rim(coordinates, groups, count, rng):
    y = rng.normal(size=(count, len(coordinates)))
    return np.linalg.solve(coordinates, (y / (np.sqrt(y**2 @ groups.T) @ groups)).T).T


@pytest.fixture(scope="module")
def drone():
    site = site_of(*CASES["planar"].arguments(disturbance=GUSTS), error=ERROR)
    return site, next(site.holding_laws([1]))


def test_a_drone_has_a_group_for_its_height_and_one_for_the_rest(drone):
    assert sorted(np.flatnonzero(group).tolist() for group in drone[0].groups) == [[0, 2, 4, 5, 7], [1, 3, 6]]
    assert groups_of(np.eye(5, k=1)).shape == (1, 5)


def test_true_periods_keep_to_each_region(drone):
    (site, law), rng = drone, np.random.default_rng(0)
    groups = site.groups[:, :6]
    assert len(law.regions) > 1
    for region in law.regions:
        x = on_the_rim(region.coordinates, groups, 20_000, rng)
        u = site.steady - (x + ERROR * rng.choice([-1, 1], x.shape)) @ law.gain.T
        gusts = GUSTS * rng.choice([-1, 1], x.shape)
        halfway = plain.rk4(lambda y: planar(y.T, u.T).T + gusts, x, TAU / 2, 2)  # noqa: B023
        after = plain.rk4(lambda y: planar(y.T, u.T).T + gusts, halfway, TAU / 2, 2)  # noqa: B023
        assert 0.98 < ((after @ region.coordinates.T) ** 2 @ groups.T).max() <= 1
        assert (np.abs(x) <= region.extent).all() and (np.abs(halfway) <= region.path).all()
        assert (np.abs(u - site.steady) <= region.effort).all() and (region.effort < site.room).all()


def test_the_proof_fails_where_it_should(drone):
    site, law = drone
    loop, coordinates = site.loop(law.gain), law.regions[-1].coordinates
    assert is_proved(loop, coordinates)
    assert not is_proved(loop, 3 * coordinates)  # too small for the gusts
    assert not is_proved(site.loop(0.5 * law.gain), coordinates)
    assert not is_proved(dataclasses.replace(loop, error=10 * loop.error), coordinates)
    assert not is_proved(dataclasses.replace(loop, room=0.9 * law.regions[-1].effort), coordinates)


def car(x, u, w):
    return np.array([x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), 2 * x[3] * np.tan(u[0]), w[0] * u[1]])


CAR = js.Box([-5, -5, -4, -1], [5, 5, 4, 2]), js.Box([-0.5, -1], [0.5, 1]), 0.1, np.zeros(4)


def test_a_car_stops_within_the_extent_of_its_region():
    law = next(site_of(js.System(car, uncertain=js.Box([0.8], [1.2])), *CAR).parking_laws([1]))
    for region in law.regions:
        start = np.zeros((64, 4))
        start[:, 2], start[:, 3] = np.linspace(-3, 3, 64), 1 / region.coordinates[3, 3]
        x = start
        for _ in range(400):
            u = -x @ law.gain.T
            x = plain.rk4(lambda y: car(y.T, u.T, [0.8]).T, x, 0.1, 2)  # noqa: B023
        assert 0.5 < (np.abs(x - start)[:, :3] / region.extent[:3]).max() <= 1
    assert len(law.regions) == 6


@pytest.mark.parametrize(
    ("f", "disturbance"),
    [
        (car, [0, 1e-12, 0, 0]),
        (car, [0, 0, 0, 1e-12]),
        (
            lambda x, u, w: car(x, u, w) + np.array([1e-9 * np.maximum(x[1] - 4, 0), 0, 0, 0]),
            0,
        ),  # a slope far from rest
        (lambda x, u, w: car(x, u - np.array([0, 0.1]), [1]), 0),  # in float32, the input 0.1 is not quite that
    ],
)
def test_a_car_that_may_creep_is_not_parked(f, disturbance):
    site = site_of(js.System(f, disturbance, uncertain=js.Box([0.8], [1.2])), *CAR)
    assert [law.regions for law in site.parking_laws([1])] == [[]]

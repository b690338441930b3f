import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsym as js

etas, deadzones = st.floats(0.01, 0.9), st.floats(1e-6, 0.5)


def test_the_papers_levels_and_edges():
    quantizer = js.LogQuantizer(0.2, 0.4)
    assert quantizer([0.4, 0.41, 0.6, 0.61, -0.5, 0]) == pytest.approx([0, 0.48, 0.48, 0.72, -0.48, 0])
    assert js.LogQuantizer.from_first_level(0.2, 0.48).deadzone == pytest.approx(0.4)
    assert js.LogQuantizer.from_first_level(0.2, 0.48, lattice_dimension=4)(0.25) == pytest.approx(0.24)
    assert jax.jit(quantizer)(jnp.array([0.5, -0.7])) == pytest.approx([0.48, -0.72])


def test_the_papers_25_cells_cover_less_than_it_says():
    assert js.Grid([js.log_axis(-0.9, 0.9, 0.2, 0.4)] * 2).size == 25
    assert js.Grid([js.log_axis(-1, 1, 0.2, 0.4)] * 2).size == 49


@given(etas, deadzones, st.floats(-1e3, 1e3))
def test_a_point_is_near_its_level(eta, deadzone, z):
    quantizer = js.LogQuantizer(eta, deadzone)
    level = quantizer(z)
    assert abs(z - level) <= (quantizer.theta * abs(level) * (1 + 1e-9) if level else deadzone)


@given(etas, deadzones, st.floats(-2, 2))
def test_an_edge_belongs_to_the_cell_nearer_the_centre(eta, deadzone, center):
    axis = js.log_axis(-1, 1.5, eta, deadzone, center)
    assert (axis.edges[0], axis.edges[-1]) == (-1, 1.5)
    inner = np.arange(1, axis.cells)
    assert np.array_equal(js.Grid(axis).locate(axis.edges[inner, None])[:, 0], inner - (axis.edges[inner] > center))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_traced_and_eager_locate_agree_next_to_every_edge(dtype):
    for axis in js.log_axis(-1, 1, 0.1, 0.03), js.uniform_axis(-1, 1, 10):
        grid, edges = js.Grid(axis), axis.edges.astype(dtype)
        x = np.concatenate(
            [edges, np.nextafter(edges, dtype(9)), np.nextafter(edges, dtype(-9)), [np.nan, np.inf, -0.0]]
        )
        x = x.astype(dtype)[:, None]
        with js._runtime.float64():
            assert np.array_equal(jax.jit(grid.locate)(x), grid.locate(x))


def test_locate_marks_each_axis_and_wraps_angles():
    grid = js.Grid([js.uniform_axis(0, 4, 4, periodic=True), js.Axis([0, 1, 10])])
    found = grid.locate([[4, 10], [-0.5, 11], [9.5, np.nan], [np.inf, 0], [-1e-20, 1]])
    assert found.tolist() == [[0, 1], [3, -1], [1, -1], [-1, 0], [3, 1]]


def test_split_keeps_the_other_edges():
    axis = js.Axis([-1, 1, 4, 8])
    assert axis.split([1], 3).edges == pytest.approx([-1, 1, 2, 3, 4, 8])
    assert axis.split([True, True, False], logarithmic=True).edges == pytest.approx([-1, 0, 1, 2, 4, 8])
    assert js.Grid([axis, axis]).split(1).shape == (3, 6)


def test_log_inputs():
    assert js.log_inputs(-1, 1, 0.2, 0.4) == pytest.approx([-1, -0.9, -0.6, -0.4, 0, 0.4, 0.6, 0.9, 1])


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: js.log_axis(-1, 1, 1, 0.1), "eta must lie strictly between 0 and 1"),
        (lambda: js.log_axis(-1, 1, 0.1, 0), "deadzone must be positive"),
        (lambda: js.log_axis(1, -1, 0.1, 0.1), "lo must be below hi"),
        (lambda: js.log_axis(-1, 1, 1e-12, 0.1), "Raise eta"),
        (lambda: js.uniform_axis(np.nan, 1, 3), "lo must be one finite number"),
        (lambda: js.uniform_axis(0, 1, 2.5), "cells must be a whole number"),
        (lambda: js.Axis([0, 2, 1]), "strictly increasing"),
        (lambda: js.Axis([0, 1]).split([3]), "cells must be indices"),
        (lambda: js.Grid([[0, 1]]), "axes must be a list"),
        (lambda: js.Grid([js.Axis([0, 1])] * 2).locate([1, 2, 3]), r"x must have shape \(2,\)"),
        (lambda: js.Box([1, 0], [0, 1]), "lo is above hi on axis 0"),
        (lambda: js.Box([np.nan], [1]), "NaN"),
    ],
)
def test_bad_geometry_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()

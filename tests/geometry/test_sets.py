import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsym as js

LINE = js.Grid(js.uniform_axis(0, 1, 10))


def cells(mask):
    return np.flatnonzero(mask).tolist()


def test_a_bound_within_rounding_of_an_edge_is_on_it():
    assert cells(js.Box(0.3, 0.7).inside(LINE)) == [3, 4, 5, 6]
    assert cells(js.Box(0.3, 0.7).touching(LINE)) == [2, 3, 4, 5, 6, 7]
    assert cells(js.Box(0.3 + 1e-12, 0.7 - 1e-12).inside(LINE)) == [4, 5]


def test_rounding_tolerance_does_not_swallow_tiny_cells():
    grid = js.Grid(js.log_axis(-1, 1, 0.3, 1e-18))
    lo, hi = grid.bounds(np.argwhere(js.Box(-1e-17, 1e-17).inside(grid)))
    assert lo.min() >= -1e-17 and hi.max() <= 1e-17


def test_a_margin_widens_the_cells():
    assert cells(js.Box(0.3, 0.7).inside(LINE, 0.01)) == [4, 5]
    assert cells(js.Box(0.35, 0.65).touching(LINE, 0.06)) == [2, 3, 4, 5, 6, 7]


def test_a_set_crosses_the_seam():
    circle = js.Grid(js.uniform_axis(0, 1, 10, periodic=True))
    assert cells(js.Box(0.8, 1.1).inside(circle)) == [0, 8, 9]
    assert cells(js.Box(-2.05, -2.0).touching(circle)) == [0, 9]
    assert js.Box(0, 1).inside(circle, 0.3).all()


quarters = st.lists(st.integers(-2, 18), min_size=2, max_size=2).map(sorted)
formulas = st.recursive(
    st.tuples(quarters, quarters),
    lambda inner: st.tuples(st.sampled_from("&|~"), inner, inner),
    max_leaves=5,
)


@given(formulas)
def test_combinations_of_boxes_match_dense_sampling(formula):
    # Faces lie on quarters, so points on eighths meet every piece of the set.
    x, y = np.meshgrid(*[np.arange(33) / 8] * 2, indexing="ij")

    def build(node):
        if len(node) == 2:
            lo, hi = np.array(node).T / 4
            return js.Box(lo, hi), (lo[0] <= x) & (x <= hi[0]) & (lo[1] <= y) & (y <= hi[1])
        (a, in_a), (b, in_b) = build(node[1]), build(node[2])
        return {"&": (a & b, in_a & in_b), "|": (a | b, in_a | in_b), "~": (~a, ~in_a)}[node[0]]

    (region, member), grid = build(formula), js.Grid([js.uniform_axis(0, 4, 4)] * 2)
    windows = np.lib.stride_tricks.sliding_window_view(member, (9, 9))[::8, ::8]
    assert np.array_equal(region.inside(grid), windows.all(axis=(2, 3)))
    assert np.array_equal(region.touching(grid), windows.any(axis=(2, 3)))


def test_masks_combine_with_sets():
    assert cells(((np.arange(10) < 5) & js.Box(0.3, 0.7)).inside(LINE)) == [3, 4]


def test_a_disc_is_classified_soundly_and_tightly():
    grid = js.Grid([js.uniform_axis(-2, 2, 37), js.log_axis(-2, 2, 0.1, 0.1)])
    disc = js.Sublevel(lambda x: jnp.linalg.norm(x) - 1)
    lo, hi = grid.bounds(np.stack(np.indices(grid.shape), axis=-1))
    assert np.array_equal(disc.inside(grid), np.linalg.norm(np.maximum(-lo, hi), axis=-1) <= 1)
    assert np.array_equal(disc.touching(grid), np.linalg.norm(np.clip(0, lo, hi), axis=-1) <= 1)
    assert np.array_equal((~disc).inside(grid), ~disc.touching(grid))


def test_a_cell_where_g_is_undefined_is_neither_inside_nor_clear():
    region = js.Sublevel(lambda x: jnp.log(x[0] - 0.25) + 1)
    assert cells(region.inside(LINE)) == [3, 4, 5]
    assert cells((~region).inside(LINE)) == [7, 8, 9]


def test_a_margin_carries_a_sublevel_set_across_the_seam():
    circle = js.Grid(js.uniform_axis(0, 1, 10, periodic=True))
    region = js.Sublevel(lambda x: 0.95 - x[0])
    assert cells(region.touching(circle, 0.12)) == cells(js.Box(0.95, 1).touching(circle, 0.12)) == [0, 1, 8, 9]


def test_g_must_return_numbers():
    with pytest.raises(ValueError, match="Write `a - b`"):
        js.Sublevel(lambda x: x[0] < 1).inside(LINE)

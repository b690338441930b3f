"""Text of the user's in pictures: valid mathtext is drawn as such, and anything else as it was written."""

import types

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import jaxsym as js
from jaxsym._types import Outcome
from jaxsym.controllers.strategy import Strategy

DRAWN = {r"$\Omega$": r"$\Omega$", r"$\Omgea$": r"\$\Omgea\$", "$a_b_c$": r"\$a_b_c\$", "5$": r"5\$", "\ud800": "?"}


def rendered(picture, *arguments, **options):
    canvas = FigureCanvasAgg(Figure(dpi=20))
    ax = picture(*arguments, ax=canvas.figure.add_subplot(), **options)
    canvas.draw()
    return ax


@pytest.mark.parametrize("picture", [js.plot.winning_set, js.plot.time_to_target])
def test_any_name_of_a_set(picture):
    goal = js.Temporal(" & ".join(f'F "{name}"' for name in DRAWN), **{name: js.Box([0], [1]) for name in DRAWN})
    strategy = Strategy.of([Outcome(np.ones(4, np.int32), np.ones((4, 1), np.uint8))])
    controller = js.Controller(js.Grid([js.uniform_axis(0, 4, 4)]), np.zeros((1, 1)), 1.0, "", "", None, strategy)
    assert [text.get_text() for text in rendered(picture, controller, spec=goal).texts] == list(DRAWN.values())


def test_any_name_of_a_parameter():
    sweep = types.SimpleNamespace(parameters=dict.fromkeys(DRAWN, np.ones(1)), volume=np.ones([1] * len(DRAWN)))
    ax, names = rendered(js.plot.sweep_map, sweep), list(DRAWN.values())
    assert [ax.get_xlabel(), ax.get_ylabel()] == names[:2] and ax.get_title().endswith(" and ".join(names[2:]))

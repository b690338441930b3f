import numpy as np
import pytest

import jaxsym as js
from jaxsym import examples

# Three by two cells, and three inputs.
TEXT = """#SCOTS:v0.2
#TYPE:STATICCONTROLLER
#SCOTS:STATE_SPACE
#TYPE:UNIFORMGRID
#MEMBER:DIM
2
#VECTOR:ETA
#BEGIN:2
0.5
1
#END
#VECTOR:LOWER_LEFT
#BEGIN:2
-0.5
2
#END
#VECTOR:UPPER_RIGHT
#BEGIN:2
0.5
3
#END
#SCOTS:INPUT_SPACE
#TYPE:UNIFORMGRID
#MEMBER:DIM
1
#VECTOR:ETA
#BEGIN:1
2
#END
#VECTOR:LOWER_LEFT
#BEGIN:1
-2
#END
#VECTOR:UPPER_RIGHT
#BEGIN:1
2
#END
#TYPE:WINNINGDOMAIN
#SCOTS:i (state) j_0 ... j_n (valid inputs)
#MATRIX:DATA
#BEGIN:6 3
1 0 1
3 2
#END
"""


def load(tmp_path, data):
    (tmp_path / "c.scs").write_bytes(data.encode() if isinstance(data, str) else data)
    return js.load(tmp_path / "c.scs")


@pytest.mark.parametrize(
    "data",
    [
        TEXT,
        TEXT.rstrip(),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", " \t\n\n"),
        TEXT.encode("utf-8-sig"),
        ("\n" + TEXT).encode("utf-16"),
    ],
)
def test_the_first_axis_varies_fastest_however_the_file_was_saved(tmp_path, data):
    controller = load(tmp_path, data)
    assert controller.winning.tolist() == [[False, True], [True, False], [False, False]]
    assert controller.allowed([0.2, 2.4]).tolist() == [True, True, False] and controller([-0.7, 3.4]) == 2
    assert "claims no guarantee" in controller.guarantee and controller.tau is None


def test_damaged_files(tmp_path):
    for size in range(len(TEXT) - 1):
        with pytest.raises(js.FormatError):
            load(tmp_path, TEXT[:size])
    for old, new, words in [
        ("v0.2", "v0.3", "only SCOTS v0.2"),
        ("STATICCONTROLLER", "SYMBOLICSET", "only a STATICCONTROLLER"),
        ("3 2\n", "6 2\n", "line 43"),
        ("3 2\n", "3 -1\n", "inputs below 3"),
        ("#BEGIN:6 3", "#BEGIN:7 3", "6 cells"),
        ("0.5\n1\n", "nan\n1\n", "positive ETA"),
        ("0.5\n1\n", "0,5\n1\n", "line 9"),
    ]:
        with pytest.raises(js.FormatError, match=words):
            load(tmp_path, TEXT.replace(old, new))
    with pytest.raises(js.TooLargeError, match="size limit"):
        load(tmp_path, TEXT.replace("0.5\n3\n", "0.5\n3e12\n"))


@pytest.mark.parametrize("name", ["stay", "reach", "nothing"])
def test_round_trip(controllers, tmp_path, name):
    original = controllers[name]
    js.export(original, tmp_path / "c.scs")
    loaded = js.load(tmp_path / "c.scs")
    assert np.array_equal(loaded.winning, original.winning & ~original.targets[0])
    x = np.mean(original.grid.bounds(np.argwhere(loaded.winning)), axis=0)
    chosen = np.abs(loaded(x)[:, None] - original.inputs).sum(axis=-1) < 1e-12
    assert (chosen & original.allowed(x)).any(axis=-1).all()
    assert name != "stay" or np.array_equal(loaded.allowed(x).sum(axis=-1), original.allowed(x).sum(axis=-1))
    loaded.save(tmp_path / "again")
    assert np.array_equal(js.load(tmp_path / "again").winning, loaded.winning)


def test_what_scots_cannot_hold_is_refused(controllers, tmp_path):
    def line(axis, inputs):
        return js.Problem(
            js.System(lambda x, u: u - x), js.Grid(axis), inputs, 1, js.Stay(js.Box(9, 10)), js.Lipschitz(1)
        ).solve()

    for controller, words in [
        (controllers["reach and stay"], "Axis 0 is not uniform"),
        (controllers["visit"], "no memory"),
        (line(js.uniform_axis(0, 1, 4), [0, 1]), "multiples of their width"),
        (line(js.uniform_axis(-0.5, 3.5, 4), [1, np.pi]), "column 0"),
    ]:
        with pytest.raises(ValueError, match=words):
            js.export(controller, tmp_path / "c.scs")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_vehicle_of_scots_steers_ours(reference, tmp_path):
    problem, path = examples.load("vehicle"), tmp_path / "vehicle.scs"
    js.export(problem.solve(), path)
    for source in [path, *([reference / "vehicle.scs"] if reference else [])]:
        controller = js.load(source)
        assert controller.winning.sum() == 48_018
        path = js.simulate(problem.system, controller, [0.6, 0.6, 0], 480, tau=0.3).states
        x, y, _ = path[np.isfinite(path).all(axis=1)][-1]  # SCOTS has no input in the target
        assert 9 <= x <= 9.5 and 0 <= y <= 0.5

"""The controller that users hold: a machine that can be saved."""

from jaxsym import formats
from jaxsym._types import FilePath
from jaxsym.controllers.machine import Machine
from jaxsym.formats.limits import SIZE_LIMIT


class Controller(Machine):
    """A table from measured states to inputs, with a guarantee. `Problem.solve`, `synthesize` and `load` make one.

    Call `run = controller.start()` once, and `u = run(x)` at every sample. `run(x, wanted=wish)` makes it a safety
    filter. In JAX code, use `.step`.

    - `.guarantee`: what holds, and what is assumed.
    - `.winning`: a mask of the cells from which it holds. `.volume` is theirs, and `.contains(x)` tests a state.
    - `.steps`: for each cell, the most periods until the (last) target. It is 0 for `Stay`, and -1 where a cell loses.
    - `.targets`: a mask of cells for each set to visit.
    - `.cost`: for each cell, the most that a run pays, under any allowed inputs. It is `inf` where a cell loses, and
      the whole is `None` if the goal has no cost.
    - `.diagnosis`: the likely cause if nothing wins, or only the target; otherwise `None`.
    - `.grid`, `.inputs`, `.tau`, `.holds`: those of the model.

    >>> import jaxsym as js
    >>> plant, grid = js.System(lambda x, u: x + u), js.Grid([js.uniform_axis(-2, 2, 40)])
    >>> problem = js.Problem(plant, grid, [-2, 0, 2], 0.2, js.Stay(js.Box(-2, 2)), input_slack=0.25)
    >>> run = problem.solve().start()
    >>> run([0.0], wanted=[0.2]).tolist(), run([1.55], wanted=[0.2]).tolist()  # the second wish is unsafe
    ([0.2], [-1.75])
    """

    def save(self, path: FilePath) -> None:
        """Write the controller to the file `path`, which `load` reads without the plant's code."""
        formats.save(self, path)


def load(path: FilePath, *, max_bytes: int = SIZE_LIMIT) -> Controller:
    """Read a controller that `controller.save` wrote, in this or an earlier release, or one of SCOTS v0.2.

    - `path`: the file. Its content, and not its name, says which kind it is. A damaged one raises `FormatError`.
    - `max_bytes`: a file whose tables would take more memory raises `TooLargeError`. By default 2 GiB.
    """
    return formats.read(path, max_bytes).as_a(Controller)

"""What a command reads and writes: the problem file, the output folder and the compilation cache."""

import contextlib
import runpy
import sys
import tempfile
from pathlib import Path

import jaxsym as js
from jaxsym import examples


def load_problem(source: str) -> js.Problem:
    with contextlib.suppress(ValueError, RuntimeError):  # with no writable home, do without
        js.cache_compiled_code()
    if source in examples.SUMMARIES:
        return examples.load(source)
    path = Path(source)
    if not path.is_file():
        raise ValueError(
            f"{source} is neither a file nor an example. The examples are {', '.join(examples.SUMMARIES)}."
        )
    if path.suffix.lower() != ".py":
        raise ValueError(f"{source} is not a Python file. To look at a saved controller, use `jaxsym show`.")
    sys.path.insert(0, str(path.resolve().parent))  # as `python FILE` would, for the file's own imports
    problem = runpy.run_path(str(path), run_name="problem_file").get("problem")
    if not isinstance(problem, js.Problem):
        raise ValueError(f"{source} must define `problem = jaxsym.Problem(system, grid, inputs, tau, spec)`.")
    return problem


def output_folder(out: Path | None, source: str) -> Path:
    """The folder, made and tried before any work."""
    folder = Path("jaxsym-out", Path(source).stem) if out is None else out
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"Cannot write to --out {folder}: {error.strerror}. Choose a writable folder.") from None
    return folder


def draw(folder: Path, pictures: examples.Pictures) -> list[Path]:
    from matplotlib.figure import Figure  # not pyplot, which would look for a screen

    paths = []
    for name, picture in pictures.items():
        figure = Figure(figsize=(7, 5.6), layout="constrained")
        picture(figure.add_subplot())
        figure.set_figheight(max(5.6, 1.4 * len(figure.axes)))  # room for many panels
        paths.append(folder / f"{name}.png")
        figure.savefig(paths[-1], dpi=130, pil_kwargs={"compress_level": 3})
    return paths

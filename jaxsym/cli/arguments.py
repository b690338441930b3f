"""The command's arguments."""

import argparse
from pathlib import Path

import numpy as np

import jaxsym as js
from jaxsym.cli import benchmark, commands


def _numbers(text: str) -> list[float]:
    """A list `0.1,0.2`, or `LO:HI:COUNT` in equal ratios."""
    try:
        if ":" not in text:
            return [float(word) for word in text.split(",")]
        lo, hi, count = text.split(":")
        if min(float(lo), float(hi)) <= 0 or not 0 < int(count) <= 10_000:
            raise ValueError
        return np.geomspace(float(lo), float(hi), int(count)).tolist()
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a list such as 0.1,0.2 or a positive range LO:HI:COUNT, got {text!r}"
        ) from None


def _parameter(text: str) -> tuple[str, list[float]]:
    name, _, values = text.partition("=")
    if not name.isidentifier() or not values:
        raise argparse.ArgumentTypeError(f"expected a name and its values, such as mass=1,2, got {text!r}")
    return name, _numbers(values)


def _holds(text: str) -> list[int] | str:
    try:
        return text if text == "auto" else [int(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected auto, or whole numbers such as 1,2,4, got {text!r}") from None


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxsym", description=js.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxsym {js.__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        function: commands.Command, name: str, source: str | None = None, folder: bool = True
    ) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(name, help=function.__doc__, description=function.__doc__)
        sub.set_defaults(function=function)
        if source == "problem":
            sub.add_argument("source", metavar="NAME_OR_FILE.py", help="an example, or a file that defines `problem`")
        elif source == "controller":
            sub.add_argument("source", metavar="FILE", help="a saved controller, or a SCOTS .scs file")
        if source and folder:
            sub.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: jaxsym-out/NAME)")
        sub.add_argument("--json", action="store_true", help="print the summary as JSON")
        sub.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        return sub

    command(commands.list_examples, "examples")
    run = command(commands.run, "run", "problem")
    tune = command(commands.tune, "tune", "problem")
    for sub in (run, tune):
        sub.add_argument(
            "--eta", type=_numbers, help="for the logarithmic axes: one value, or one per axis, as 0.1,0.2"
        )
        sub.add_argument("--deadzone", type=_numbers, help="likewise")
        sub.add_argument("--tau", type=float, help="the sampling period")
    run.add_argument("--audit", action="store_true", help="look for a missing transition, and recheck the controller")
    run.add_argument("--refine", type=int, metavar="MAX_CELLS", help="refine the grid until the initial set wins")
    run.add_argument(
        "--validated",
        nargs="?",
        const="float64",
        choices=["float64", "float32"],
        help="use Validated, whatever the problem's bound",
    )
    run.add_argument("--memory", metavar="SIZE", help="the most that a device may spend on stored boxes, as 2GB")
    run.add_argument("--devices", choices=["all"], help="share the pairs among all devices")
    tune.add_argument("--max-cells", type=int, required=True, help="the budget of cells")
    sweep = command(commands.sweep, "sweep", "problem")
    for name in ("eta", "tau", "deadzone"):
        sweep.add_argument(
            f"--{name}", type=_numbers, metavar="VALUES", help="a list 0.1,0.2 or a range LO:HI:COUNT in equal ratios"
        )
    sweep.add_argument(
        "--parameter",
        type=_parameter,
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="values for a keyword of f, as mass=1,2; may be repeated for other keywords",
    )
    sweep.add_argument("--max-cells", type=int, help="skip larger grids")
    for sub in (run, tune, sweep):
        sub.add_argument("--holds", type=_holds, help="for how many periods an input may be held: 1,2,4 or auto")
    for sub in (run, sweep):
        sub.add_argument("--delay", type=float, help="how long after its sample an input takes effect")
        sub.add_argument(
            "--rate-limit", type=_numbers, help="how fast the input may change: one value, or one per channel"
        )
    show = command(commands.show, "show", "controller")
    for sub in (run, tune, show):
        sub.add_argument("--time-unit", metavar="UNIT", help="the plant's unit of time, as min; it converts nothing")
    export = command(commands.export, "export", "controller", folder=False)
    export.add_argument("--format", choices=["c", "scs"], default="c", help="C99 source (the default), or SCOTS v0.2")
    export.add_argument("--out", type=Path, metavar="FILE", help="default: FILE with the format's extension")
    export.add_argument("--name", default="controller", help="the prefix of the C identifiers")
    bench = command(benchmark.run, "bench")
    bench.add_argument("names", nargs="*", metavar="NAME", help="dcdc, upright, vehicle or aircraft (default: all)")
    return parser

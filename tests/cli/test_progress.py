"""Signs of progress come before the slow work, and only where they are wanted."""

import io
import subprocess
import sys
import threading

import pytest

import jaxsym as js
from jaxsym._progress import progress_bar, working
from jaxsym.cli import main
from tests.cli.test_cli import write
from tests.cli.test_startup import COMMAND, with_jax_replaced

pytestmark = pytest.mark.unoptimised


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    "place, progress, shown",
    [("terminal", None, True), ("notebook", None, True), ("pipe", None, False), ("terminal", False, False)],
)
def test_a_sign_comes_before_the_plant_is_traced(monkeypatch, capsys, place, progress, shown):
    stream, seen = Terminal() if place == "terminal" else io.StringIO(), []

    def f(x, u):
        seen.append(stream.getvalue())
        return x / 4

    grid = js.Grid([js.uniform_axis(-1, 1, 2)])
    problem = js.Problem(js.System(f, discrete=True), grid, [0], 1, js.Stay(js.Box(-1, 1)), js.Lipschitz(0.25))
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    seen.clear()
    problem.solve(progress=progress)
    assert ("compiling" in seen[0]) == bool(stream.getvalue()) == shown
    assert "\n" not in stream.getvalue() and not capsys.readouterr().out


def test_the_clock_runs_while_a_bar_waits_and_stops_after_an_error(monkeypatch):
    ticked, threads = threading.Event(), set(threading.enumerate())

    class Watched(Terminal):
        def write(self, text):
            if threading.current_thread() not in threads:
                self.ticker = threading.current_thread()
                ticked.set()
            return super().write(text)

    stream = Watched()
    monkeypatch.setattr(sys, "stderr", stream)
    with pytest.raises(KeyError), working(None), progress_bar(None, "game", " rounds"):
        assert ticked.wait(60)
        raise KeyError
    assert not stream.ticker.is_alive() and stream.getvalue().endswith(" \r")


@pytest.mark.parametrize("flags, said", [([], "starting JAX ...\n"), (["-q"], ""), (["--help"], "")])
def test_the_command_speaks_before_jax_is_imported(tmp_path, flags, said):
    environment = with_jax_replaced(tmp_path, "import os; os._exit(7)")
    done = subprocess.run([*COMMAND, "run", "pendulum", *flags], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (7, "", said)


@pytest.mark.slow
def test_a_pipe_gets_a_few_plain_lines_and_quiet_gets_none(tmp_path, monkeypatch):
    write(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    pipe, terminal = io.StringIO(), Terminal()
    for stream, flags in ((pipe, []), (terminal, ["--quiet"])):
        monkeypatch.setattr(sys, "stderr", stream)
        assert main(["run", "plant.py", *flags]) == 0
    assert "compiling" in pipe.getvalue() and pipe.getvalue().count("\n") <= 5 and "\r" not in pipe.getvalue()
    assert not terminal.getvalue()

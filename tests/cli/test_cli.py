import json
import signal
import subprocess
import sys
import time

import pytest

import jaxsym as js
from jaxsym.cli import main

pytestmark = pytest.mark.unoptimised

PLANT = """
import jaxsym as js
print("loading")

def f(x, u):
    return {body}

grid = js.Grid([js.log_axis(-1, 1, 0.1, 0.1)] * {axes})
spec = js.Reach(js.Box([-0.4] * {axes}, [0.4] * {axes}))
problem = js.Problem(js.System(f), grid, [-1, 0, 1], 0.5, spec, {bound}, initial=[0.7] * {axes})
"""


def command(folder, *args, status=0):
    done = subprocess.run([sys.executable, "-m", "jaxsym", *args], cwd=folder, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return json.loads(done.stdout) if "--json" in args else done.stdout + done.stderr


@pytest.fixture
def in_process(tmp_path, monkeypatch, capsys):
    """Like `command`, without the seconds that a new process takes to import JAX."""

    def run(*args, status=0):
        assert main(list(args)) == status
        said = "".join(capsys.readouterr())
        assert "Traceback" not in said
        return said

    monkeypatch.chdir(tmp_path)
    return run


def write(folder, body="u - x", bound="js.GrowthBound([[-1]])", axes=1):
    (folder / "plant.py").write_text(PLANT.format(body=body, bound=bound, axes=axes))


def test_run_show_and_export(tmp_path, in_process):
    assert "pendulum-sequence" in in_process("examples")
    facts = command(tmp_path, *"run pendulum --eta 0.1 --deadzone 0.1 --tau 0.25 --audit --out o --json".split())
    assert (facts["cells"], facts["inputs"], facts["tau"]) == (625, 21, 0.25) and facts["seconds"] > 0
    assert facts["audit"]["ok"] and "interval arithmetic" in facts["guarantee"]
    assert {path.stem for path in (tmp_path / "o").glob("*.png")} == {
        "grid",
        "winning_set",
        "trajectories",
        "inputs",
    }
    assert js.load(tmp_path / "o/controller.jaxsym").winning.sum() == facts["winning_cells"] > 0
    assert f"{facts['winning_cells']} cells" in in_process("show", "o/controller.jaxsym")
    in_process("export", "o/controller.jaxsym", "--format", "c", "--name", "rod")
    assert "int rod_step(" in (tmp_path / "o/controller.c").read_text()
    assert "not uniform" in in_process("export", "o/controller.jaxsym", "--format", "scs", status=2)


def test_run_leads_with_the_result_and_lists_the_assumptions(tmp_path, in_process):
    write(tmp_path)
    said = in_process("run", "plant.py", "--quiet", "--out", "o").removeprefix("loading\n")
    headings = [line.split()[0] for line in said.splitlines() if not line.startswith(" ")]
    assert headings == ["result", "initial", "guarantee", "grid", "pairs", "time", "wrote"]
    assumed = said.partition("It is assumed that:\n")[2].partition("\ngrid")[0]
    assert [line.split()[1] for line in assumed.splitlines() if line.split()[0] == "-"] == ["f,", "each", "the", "the"]
    assert assumed in in_process("show", "o/controller.jaxsym")
    in_process("export", "o/controller.jaxsym")
    assert "\n * - each input is held for tau = 0.5.\n" in (tmp_path / "o/controller.c").read_text()


@pytest.mark.slow
def test_sweep_and_tune(tmp_path):
    write(tmp_path)
    facts = command(tmp_path, *"sweep plant.py --eta 0.1:0.3:2 --tau 0.1,0.5 --json".split())
    assert len(facts["points"]) == 4 and all((tmp_path / name).exists() for name in facts["files"])
    facts = command(tmp_path, *"tune plant.py --max-cells 30 --json".split())
    assert facts["cells"] <= 30 and facts["initial_wins"] and facts["exact_solves"] <= 10


@pytest.mark.slow
def test_a_failed_audit_sets_the_status(tmp_path):
    write(tmp_path, "[u[0] - x[0] - x[1], x[0] - x[1], -x[2]]", "js.Lipschitz(0)", axes=3)
    assert "Audit FAILED" in command(tmp_path, "run", "plant.py", "--audit", status=1)


@pytest.mark.parametrize(
    "body, words",
    [("undefined + x", "NameError"), ("x * complex(x[0]).real", "compiled code"), ("x +", "SyntaxError")],
)
def test_a_mistake_in_the_file_shows_its_line(tmp_path, body, words):
    write(tmp_path, body)
    output = command(tmp_path, "run", "plant.py", status=2)
    assert words in output and body in output and "site-packages" not in output and "jaxsym/" not in output


@pytest.mark.parametrize(
    "args, words",
    [
        ("run nothing", "The examples are"),
        ("run dcdc --eta 0.1", "logarithmic axis"),
        ("run pendulum --eta 0.00001", "too large"),
        ("run aircraft --out file/inside", "Cannot write to --out"),
        ("show file", "neither a jaxsym controller"),
    ],
)
def test_bad_arguments(tmp_path, in_process, args, words):
    (tmp_path / "file").write_text("text")
    assert words in in_process(*args.split(), status=2)


@pytest.mark.slow
@pytest.mark.optimised
def test_ctrl_c_stops_a_long_run(tmp_path):
    args = "run upright --validated --memory 1 --out o".split()  # many minutes of work, inside the game's loop
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(
        [sys.executable, "-m", "jaxsym", *args], cwd=tmp_path, stderr=subprocess.PIPE, preexec_fn=restore
    ) as run:
        try:
            while not (tmp_path / "o").exists() and run.poll() is None:
                time.sleep(0.1)
            time.sleep(10)
            run.send_signal(signal.SIGINT)
            assert b"interrupted" in run.communicate(timeout=60)[1] and run.returncode == 130
        finally:
            run.kill()


@pytest.mark.slow
def test_run_explains_a_loss_and_holds_cure_it(tmp_path, in_process):
    write(tmp_path)
    lost = command(tmp_path, *"run plant.py --tau 0.01 --json".split())
    assert not lost["initial_wins"] and 'problem.replace(holds="auto")' in lost["explanation"]
    won = command(tmp_path, *"run plant.py --tau 0.01 --holds auto --out o --json".split())
    assert won["initial_wins"] and won["explanation"] is None and len(won["holds"]) > 1
    assert "held for 1, " in in_process("show", "o/controller.jaxsym")
    assert "whole numbers" in command(tmp_path, *"sweep plant.py --tau 0.01 --holds 0".split(), status=2)

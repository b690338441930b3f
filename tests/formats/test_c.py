import dataclasses
import shutil
import subprocess

import numpy as np
import pytest

import jaxsym as js

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

# Reads rows (memory, x), and writes rows (status, memory, u).
DRIVER = """
#include <stdio.h>
#define ROBOT_DECLARATIONS_ONLY
#include "robot.c"
int main(void) {
    double in[1 + ROBOT_STATES];
    while (fread(in, sizeof in, 1, stdin)) {
        double out[2 + ROBOT_INPUTS] = {0};
        int memory = (int)in[0];
        out[0] = robot_step(&memory, in + 1, out + 2);
        out[1] = memory;
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""


def run_compiled(controller, folder, memory, x):
    js.export(controller, folder / "robot.c", name="robot")
    (folder / "driver.c").write_text(DRIVER)
    flags = "-std=c99 -O2 -Wall -Wextra -pedantic -Werror".split()
    subprocess.run(["cc", *flags, "driver.c", "robot.c", "-lm", "-o", "driver"], cwd=folder, check=True)
    rows = np.column_stack([memory, x]).tobytes()
    output = subprocess.run([folder / "driver"], input=rows, capture_output=True, check=True).stdout
    return np.frombuffer(output).reshape(len(x), -1)


def test_c_gives_the_same_answers(controllers, hard_states, tmp_path):
    tables = set()
    for controller in controllers.values():
        x = hard_states(controller.grid, 10**6)
        memory = np.arange(len(x)) % (controller.legs + (controller.kind != "visit_for_ever"))
        answers, known = run_compiled(controller, tmp_path, memory, x), controller.contains(x, memory)
        assert np.array_equal(answers[:, 0] == 0, known) and np.array_equal(answers[~known, 1], memory[~known])
        assert np.array_equal(answers[known, 1:], np.column_stack(controller.step(memory[known], x[known])))
        source = (tmp_path / "robot.c").read_text()
        assert "alloc" not in source
        tables.add("robot_starts" in source)
    assert tables == {True, False}, "both kinds of table should be tried"


def test_text_cannot_break_out(controllers, tmp_path):
    for name in "a b", "x*/", "9lives", "a\n", "", "é":
        with pytest.raises(ValueError, match="C identifier"):
            js.export(controllers["stay"], tmp_path / "x.c", name=name)
    hostile = dataclasses.replace(controllers["stay"], guarantee="*/ #error\n??/\n*\\\n/ ${name} é")
    assert run_compiled(hostile, tmp_path, [0, 7, -1], [[-0.5, 0]] * 3)[:, 0].tolist() == [0, 1, 1]

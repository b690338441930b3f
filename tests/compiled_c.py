"""Running an exported controller."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

import jaxsym as js

# Reads rows (memory, x), or with FILTER (memory, x, wanted), and writes rows (status, memory, u).
DRIVER = """
#include <stdio.h>
#define ROBOT_DECLARATIONS_ONLY
#include "robot.c"
int main(void) {
    double in[1 + ROBOT_STATES + FILTER * ROBOT_INPUTS];
    while (fread(in, sizeof in, 1, stdin)) {
        double out[2 + ROBOT_INPUTS] = {0};
        int memory = (int)in[0];
#if FILTER
        out[0] = robot_filter(&memory, in + 1, in + 1 + ROBOT_STATES, out + 2);
#else
        out[0] = robot_step(&memory, in + 1, out + 2);
#endif
        out[1] = memory;
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""


def run_compiled(controller, folder, memory, x, wanted=None):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    js.export(controller, folder / "robot.c", name="robot")
    (folder / "driver.c").write_text(DRIVER)
    flags = "-std=c99 -O2 -Wall -Wextra -pedantic -Werror".split()
    flags += ["-DFILTER=0", "-DROBOT_NO_FILTER"] if wanted is None else ["-DFILTER=1"]
    subprocess.run(["cc", *flags, "driver.c", "robot.c", "-lm", "-o", "driver"], cwd=folder, check=True)
    rows = np.column_stack([memory, x] if wanted is None else [memory, x, wanted]).tobytes()
    output = subprocess.run([folder / "driver"], input=rows, capture_output=True, check=True).stdout
    return np.frombuffer(output).reshape(len(x), -1)


# The same for many runs at once, as a library. A run with no input gets NaN.
LIBRARY = """
#include <math.h>
#include "robot.c"
void steps(int runs, int *memory, const double *x, const double *wanted, double *u) {
    for (int k = 0; k < runs; k++, x += ROBOT_STATES, wanted += ROBOT_INPUTS, u += ROBOT_INPUTS)
        if (robot_filter(memory + k, x, wanted, u) == ROBOT_OUTSIDE) u[0] = NAN;
}
"""


class InC:
    """An exported controller, to run in a closed loop."""

    def __init__(self, controller, folder):
        if not shutil.which("cc"):
            pytest.skip("needs a C compiler")
        js.export(controller, folder / "robot.c", name="robot")
        (folder / "library.c").write_text(LIBRARY)
        flags = "-std=c99 -O2 -Wall -Wextra -pedantic -Werror -shared -fPIC".split()
        subprocess.run(["cc", *flags, "library.c", "-lm", "-o", "robot.so"], cwd=folder, check=True)
        self._library, self._channels = ctypes.CDLL(str(folder / "robot.so")), controller.channels

    def start(self, acting):
        return self._library.robot_start(np.array(acting, float).ctypes)

    def step(self, memory, x, wanted=None):
        memory, u = np.array(memory, np.intc), np.zeros((len(x), self._channels))
        wish = np.full(u.shape, np.nan if wanted is None else wanted, float)
        self._library.steps(len(x), memory.ctypes, np.ascontiguousarray(x, float).ctypes, wish.ctypes, u.ctypes)
        return memory, u

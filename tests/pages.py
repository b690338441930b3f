"""Running the code of the README and the manual, as a reader would.

A `python` block goes on from the one before, unless it begins with an import. A `c` block is saved as main.c. A `text`
block has what the block before it prints, and a picture right after a block is what that block draws.
"""

import contextlib
import io
import math
import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(?P<language>\w*)\n(?P<code>.*?)^```\n", re.DOTALL | re.MULTILINE)
PICTURE = re.compile(r'\n(?:!\[.*\]\(|<img src=")([^)"]+)')
NUMBER = re.compile(r"-?\d[\d,]*(?<!,)\.?\d*(?:e[-+]?\d+)?")
LEFT_TO_CI = ("pip install ", "python3 -m venv ", "python tests/benchmarks/gpu.py")  # see .ci/run


def programs(page):
    """The page's blocks, grouped into programs that stand alone."""
    groups = []
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        if not groups or (block["language"] == "python" and block["code"].startswith("import ")):
            groups.append([])
        groups[-1].append(block)
    return groups


def printed_by(block, names):
    """Runs one block in the current folder."""
    language, code = block["language"], block["code"]
    if language == "python":
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(code, "the manual", "exec"), names)
        return output.getvalue()
    if language == "c":
        Path("main.c").write_text(code)
        return ""
    assert language == "sh", f"no way to run a block of {language!r}"
    script = "\n".join(line for line in code.splitlines() if not line.startswith(LEFT_TO_CI))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(["sh", "-ec", script], env={**os.environ, "PATH": path}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def agree(printed, shown):
    """The words must be the same. A count may differ a little with the CPU and the version of JAX."""
    found, expected = ([float(word.replace(",", "")) for word in NUMBER.findall(text)] for text in (printed, shown))
    same_words = NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    return same_words and all(math.isclose(a, b, rel_tol=0.03) for a, b in zip(found, expected, strict=True))

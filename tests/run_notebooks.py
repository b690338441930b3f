"""Runs each notebook from top to bottom. With a folder as argument, also saves the pictures there."""

import base64
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

paths = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
assert paths, "no notebooks found"
for path in paths:
    notebook, started = nbformat.read(path, as_version=4), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=900, resources={"metadata": {"path": folder}}).execute()
    outputs = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    pictures = [output["image/png"] for output in outputs if "image/png" in output]
    assert pictures, f"{path.name} drew nothing"
    for folder in sys.argv[1:]:
        nbformat.write(notebook, Path(folder, path.name))
        for number, picture in enumerate(pictures):
            Path(folder, f"{path.stem}-{number}.png").write_bytes(base64.b64decode(picture))
    print(f"{path.name}: {len(pictures)} pictures in {time.perf_counter() - started:.0f} s")

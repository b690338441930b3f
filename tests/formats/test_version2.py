"""Files that commit 4d99517 wrote, against that commit's own answers."""

import json
import shutil

import jax
import numpy as np
import pytest
from compiled_c import run_compiled
from version2_samples import CONTROLLERS, DATA, SWEEPS, TAUS, TEXT, answers

import jaxsym as js
from jaxsym.tuning import sweep as sweep_module


@pytest.mark.parametrize("name", CONTROLLERS)
def test_a_sample_opens_whole_and_gives_the_answers_that_it_gave(name, tmp_path):
    recorded, old = dict(np.load(DATA / f"version2-{name}-answers.npz")), js.load(DATA / f"version2-{name}.jaxsym")
    old.save(tmp_path / "again")
    for controller in old, js.load(tmp_path / "again"):
        found = answers(controller)
        assert found.keys() == recorded.keys() and (controller.steps > 0).any()
        for key, value in recorded.items():
            if key == "step" and controller.has_law:  # another C library may round a law differently
                np.testing.assert_allclose(found[key], value, rtol=1e-13, atol=1e-14)
            else:
                np.testing.assert_array_equal(found[key], value, err_msg=key)
    in_c = run_compiled(old, tmp_path, *recorded["asked"].T)
    np.testing.assert_allclose(in_c[:, 1:], recorded["step"], rtol=1e-13, atol=1e-14)


def test_a_checkpoint_is_reused_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(jax.stages.Lowered, "as_text", lambda self: TEXT)
    monkeypatch.setattr(sweep_module, "solve_quietly", lambda problem: pytest.fail(f"{problem} was solved again"))
    path = shutil.copy(DATA / "version2-sweep.jsonl", tmp_path)
    found = [js.sweep(problem, tau=TAUS, checkpoint=path, devices=None).volume for problem in SWEEPS]
    lines = (DATA / "version2-sweep.jsonl").read_text().split("\n")[1:]
    assert np.ravel(found).tolist() == [json.loads(line)["volume"] for line in lines]

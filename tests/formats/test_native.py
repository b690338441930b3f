import json
import os
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from compiled_c import run_compiled

import jaxsym as js

SAMPLE = Path(__file__).parents[1] / "data" / "version1.jaxsym"


def test_every_kind_comes_back_whole(controllers, hard_states, tmp_path):
    for original in controllers.values():
        original.save(tmp_path / "saved")
        loaded = js.load(str(tmp_path / "saved"))
        for name in "kind tau guarantee diagnosis inputs steps winning targets".split():
            assert np.array_equal(getattr(loaded, name), getattr(original, name))
        assert repr(loaded.grid.axes) == repr(original.grid.axes)
        x = hard_states(original.grid, 10**6)
        memory = np.arange(len(x)) % original.legs
        assert np.array_equal(loaded.allowed(x, memory), original.allowed(x, memory))
    assert os.listdir(tmp_path) == ["saved"]


def test_a_version_1_file_still_opens():
    controller = js.load(SAMPLE)
    assert (controller.kind, controller.legs, controller.tau, controller.grid.shape) == (
        "visit",
        2,
        0.5,
        (20, 25),
    )
    assert controller.grid.periodic == (True, False) and controller.grid.axes[1].quantizer == js.LogQuantizer(0.1, 0.1)
    assert (controller.winning.sum(), controller.steps.max()) == (484, 8)
    memory, u = controller.step(0, [-0.5, 0.0])
    assert (memory, u.tolist()) == (1, [-0.6, 0.0]) and "visits the 2 sets" in controller.guarantee


def test_every_truncation_and_every_flipped_byte_is_noticed(tmp_path):
    data, path = SAMPLE.read_bytes(), tmp_path / "bad"
    damaged = [data[:size] for size in range(len(data))] + [data + b"\0"]
    damaged += [data[:k] + bytes([data[k] ^ 0x11]) + data[k + 1 :] for k in range(len(data))]
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(js.FormatError, match="Cannot load"):
            js.load(path)


def with_header(path, version=1, **changes):
    data = SAMPLE.read_bytes()
    end = 20 + struct.unpack_from("<I", data, 12)[0]
    text = json.dumps({**json.loads(data[20:end]), **changes}).encode()
    path.write_bytes(data[:8] + struct.pack("<III", version, len(text), zlib.crc32(text)) + text + data[end:])
    return path


def test_foreign_newer_and_boastful_files(tmp_path):
    np.savez(tmp_path / "foreign.npz", a=1)
    with pytest.raises(js.FormatError, match="neither a jaxsym controller nor"):
        js.load(tmp_path / "foreign.npz")
    with pytest.raises(js.FormatError, match="version 4.*Upgrade"):
        js.load(with_header(tmp_path / "newer", version=4))
    with pytest.raises(js.TooLargeError, match="size limit"):
        js.load(with_header(tmp_path / "huge", legs=10**15))
    with pytest.raises(js.TooLargeError, match="max_bytes"):
        js.load(SAMPLE, max_bytes=100)
    for changes in {"legs": -1}, {"legs": 1}, {"kind": "dance"}, {"tau": "soon"}, {"axes": 3}:
        with pytest.raises(js.FormatError, match="corrupt"):
            js.load(with_header(tmp_path / "odd", **changes))


@pytest.mark.parametrize("field", ["input_slack", "state_labels", "input_labels"])
def test_a_wrong_slack_or_wrong_names_are_noticed(field, tmp_path):
    for value in [-1, 1], [float("nan"), 1], [1, 2, 3], "ab", ["a"], {"a": 1, "b": 2}, [10**400, 1]:
        with pytest.raises(js.FormatError, match="corrupt"):
            js.load(with_header(tmp_path / "odd", **{field: value}))


def test_version_2_gives_the_answers_that_it_gave(tmp_path):
    """The answers are those of the jaxsym that wrote the file. They are rows (memory, u)."""
    recorded = np.load(SAMPLE.with_name("version2-answers.npz"))
    memory, x, wanted = recorded["memory"], recorded["x"], recorded["wanted"]
    saved = js.load(SAMPLE.with_name("version2.jaxsym"))
    saved.save(tmp_path / "again")
    for controller in saved, js.load(tmp_path / "again"):
        assert (controller.holds, controller.legs, controller.input_slack.tolist()) == ((1, 3), 2, [0.3, 0.1])
        assert (controller.state_labels, controller.input_labels) == (("east", "north"), ("v", "ω"))
        assert np.array_equal(controller.steps, recorded["steps"])
        assert np.array_equal(np.column_stack(controller.step(memory, x)), recorded["step"])
        assert np.array_equal(np.column_stack(controller.step(memory, x, wanted=wanted)), recorded["filtered"])
    assert np.array_equal(run_compiled(saved, tmp_path, memory, x, wanted)[:, 1:], recorded["filtered"])


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file(controllers, tmp_path, monkeypatch, failure):
    def fail(descriptor):
        raise failure

    path = tmp_path / "saved"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        controllers["stay"].save(path)
    assert path.read_bytes() == b"old" and os.listdir(tmp_path) == ["saved"]


@pytest.mark.parametrize("kind", ["stay", "reach", "reach_and_stay", "visit", "visit_for_ever"])
def test_version_1_gives_the_answers_that_it_gave(kind, tmp_path):
    """The answers are those of the jaxsym that wrote the files."""
    recorded = np.load(SAMPLE.with_name("version1-answers.npz"))
    x, memory, steps, allowed, answers = (recorded[f"{kind} {name}"] for name in "x memory steps allowed step".split())
    old = js.load(SAMPLE.with_name(f"version1-{kind}.jaxsym"))
    old.save(tmp_path / "again")
    for controller in old, js.load(tmp_path / "again"):
        known = controller.contains(x, memory)
        assert controller.kind == kind and np.array_equal(controller.steps, steps)
        assert np.array_equal(controller.allowed(x, memory), allowed)
        assert np.array_equal(np.column_stack(controller.step(memory[known], x[known])), answers)


def test_a_version_1_file_that_was_checked_between_samples_warns(tmp_path):
    with pytest.warns(js.GuaranteeWarning, match="Synthesise it again") as said:
        controller = js.load(SAMPLE.with_name("version1-between-samples.jaxsym"))
    assert said[0].filename == __file__ and controller.kind == "stay"
    controller.save(tmp_path / "again")  # saving it anew must not launder it
    with pytest.warns(js.GuaranteeWarning, match="Synthesise it again"):
        js.load(tmp_path / "again")

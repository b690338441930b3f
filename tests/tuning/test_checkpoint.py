import dataclasses
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from version1_sweeps import BASE, FAR, NEAR, PROBLEMS, TAUS, TEXT

import jaxsym as js
from jaxsym.tuning import sweep as sweep_module
from jaxsym.tuning.fingerprint import fingerprint

pytestmark = pytest.mark.unoptimised

RELEASED = Path(__file__).parents[1] / "data" / "version1-sweep.jsonl"


class Foreign(js.Stay):
    def __init__(self, detail):
        super().__init__(NEAR)
        self.detail = detail


def test_a_released_checkpoint_is_reused_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(jax.stages.Lowered, "as_text", lambda self: TEXT)
    monkeypatch.setattr(sweep_module, "solve_quietly", lambda problem: pytest.fail(f"{problem} was solved again"))
    path = shutil.copy(RELEASED, tmp_path)
    found = [js.sweep(problem, tau=TAUS, checkpoint=path, devices=None).volume for problem in PROBLEMS]
    assert np.ravel(found).tolist() == [json.loads(line)["volume"] for line in RELEASED.read_text().split("\n")[1:]]


def test_goals_in_temporal_logic_keep_the_fingerprints_of_version_2(monkeypatch):
    monkeypatch.setattr(jax.stages.Lowered, "as_text", lambda self: TEXT)
    automaton = 'HOA: v1 States: 1 Start: 0 AP: 1 "a" Acceptance: 1 Inf(0) --BODY-- State: 0 [0] 0 {0} [!0] 0 --END--'
    goals = js.Temporal.from_hoa(automaton, a=NEAR), js.Temporal("G F a", a=NEAR)
    released = ["ffbc3c29cb54839dd5dfa832d8b7fe78", "ea8e2dac51fe0322593ace5ecf7226d7"]
    assert [fingerprint(BASE.replace(spec=goal)) for goal in goals] == released


def test_a_large_table_counts():
    def with_table(last):
        table = np.append(np.zeros(499), last)

        def scaled(x, u=None):
            return x * jnp.sum(jnp.asarray(table))

        return BASE.replace(system=js.System(scaled)), BASE.replace(spec=js.Stay(js.Sublevel(scaled)))

    for first, again, other in zip(with_table(1), with_table(1), with_table(2)):
        assert fingerprint(first) == fingerprint(again) != fingerprint(other)


def test_a_later_option_counts_unless_it_has_its_default():
    later = dataclasses.make_dataclass("Later", [("option", int, 1)], bases=(js.Problem,), frozen=True, kw_only=True)
    plain, other = (later(**vars(BASE), option=option) for option in (1, 2))
    assert fingerprint(BASE) == fingerprint(plain) != fingerprint(other)
    assert fingerprint(BASE) == fingerprint(BASE.replace(memory="1GB", labels=["x"], devices="all"))
    assert fingerprint(BASE) != fingerprint(BASE.replace(between_samples=True))


def test_every_field_of_a_foreign_goal_counts():
    def prints():
        details = [1, 2, {"a": NEAR}, {"a": FAR}, lambda x: x, lambda x: 2 * x, lambda x, u: x + u, lambda x, u: x - u]
        return [fingerprint(BASE.replace(spec=Foreign(detail))) for detail in details]

    first = prints()
    assert first == prints() and len(set(first)) == len(first)


def test_a_checkpoint_refuses_what_it_cannot_compare(tmp_path):
    problem = BASE.replace(spec=Foreign(lambda a, b, c: a))
    with pytest.raises(ValueError, match="cannot tell whether"):
        js.sweep(problem, tau=TAUS, checkpoint=tmp_path / "points", devices=None)
    assert js.sweep(problem, tau=TAUS[:1], devices=None).volume[0] == BASE.solve().volume

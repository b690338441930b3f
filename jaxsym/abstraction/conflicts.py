"""What cannot go together, and why. The errors, the manual and the test of combinations all read this table."""

from collections.abc import Collection
from typing import NamedTuple

HAND_MADE = "a hand-made bound"
ESTIMATE = "soft_volume or tune"


class Conflict(NamedTuple):
    feature: str
    others: tuple[str, ...]
    reason: str  # to follow "since", and then the fix


CONFLICTS = (
    Conflict(
        HAND_MADE,
        ("an uncertain plant", "input_slack"),
        "it says nothing of how `w` or the input enters `f`. Use `bound=Validated()`",
    ),
    Conflict(
        HAND_MADE,
        ("feedback", "jump", "delay", "rate_limit", "a discrete plant with a finite axis"),
        "it bounds one smooth motion under one input. Use `bound=Validated()`",
    ),
    Conflict("between_samples", ("a discrete plant",), "such a plant has no state between samples. Leave it out"),
    Conflict("feedback", ("admissible",), "the law chooses the input. Put the limit into the law, as with `jnp.clip`"),
    Conflict(
        "feedback",
        ("input_slack",),
        "the law chooses the input. For an actuator's error, use `System(..., uncertain=...)`",
    ),
    Conflict(
        "feedback",
        ("delay", "rate_limit"),
        "the law gives another input at every sample, and not a listed one. Put the actuator's lag into `f` as a state",
    ),
    Conflict(
        "feedback",
        ("jump", "a discrete plant with a finite axis"),
        "finite states are proved exact for listed inputs only. Apply the law inside `f`, if it is fast",
    ),
    Conflict("mu", ("feedback",), "it would drop commands as if they were the plant's inputs. Leave `mu` out"),
    Conflict(
        "mu",
        ("jump", "delay", "rate_limit"),
        "it compares inputs by following `f` alone for a period, which is then not what the plant does. Leave `mu` out",
    ),
    Conflict(
        "admissible",
        ("delay", "rate_limit"),
        "it tests the input that is chosen, while another one still acts. Saturate the input in `f`",
    ),
    Conflict(
        "a cost",
        ("rate_limit",),
        "the cost is bounded for the listed inputs only, and a ramp passes between them. Use `Reach` with no cost",
    ),
    Conflict("Converge", ("feedback",), "it brings a law of its own, for the plant's input. Use `ReachAndStay`"),
    Conflict(
        "Converge",
        ("admissible", "input_slack", "delay", "rate_limit"),
        "the plant must get just the input of its law, and at once. Use `ReachAndStay`",
    ),
    Conflict(
        "Converge",
        ("jump", "a finite axis", "an open end"),
        "its law is proved for a smooth plant on a bounded grid. Use `ReachAndStay`",
    ),
    Conflict(
        ESTIMATE,
        (
            *("an uncertain plant", "input_slack", "admissible", "feedback", "jump", "delay", "rate_limit"),
            *("a finite axis", "an open end", "until", "a goal in temporal logic", "Converge"),
        ),
        "the estimate does not model that, and would mislead. Use sweep, which solves each point exactly",
    ),
)


def refuse(features: Collection[str]) -> None:
    """Raise a ValueError if two of the features cannot go together."""
    for feature, others, reason in CONFLICTS:
        for other in others:
            if feature in features and other in features:
                subject = feature.replace("a ", "A ", 1) if feature.startswith("a ") else feature
                raise ValueError(f"{subject} does not work with {other}, since {reason.replace('`', '')}.")

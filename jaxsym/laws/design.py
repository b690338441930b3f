"""Linear laws for a sampled plant, by LQR. No proof rests on anything here."""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsym._checks import listed
from jaxsym._types import Floats
from jaxsym.laws.linearisation import Linearisation


class Design(NamedTuple):
    """The law `u = steady - gain (x - point)`."""

    gain: Floats  # (m, n)
    bases: list[Floats]  # (n, n): of norms in which the linear loop contracts; the first is that of the cost


def designs(end: Floats, reach: Floats, room: Floats, weights: Iterable[float]) -> Iterator[Design]:
    """For the period `end` (n, n + m), and each of the input's `weights` against the state's that gives a stable loop.

    States count in shares of `reach`, and inputs in shares of `room`.
    """
    import scipy.linalg  # type: ignore[import-untyped]  # slow to load, and seldom needed

    n, end = len(reach), end / reach[:, None]
    a, b = end[:, :n] * reach, end[:, n:] * room
    for weight in weights:
        effort = weight * np.eye(len(room))
        try:
            cost = scipy.linalg.solve_discrete_are(a, b, np.eye(n), effort)
            gain = np.linalg.solve(effort + b.T @ cost @ b, b.T @ cost @ a)
            closed = a - b @ gain
            if not is_stable(closed):
                continue
            bases = [reach[:, None] * basis for basis in (_basis_of(cost), contracting(closed))]
        except (np.linalg.LinAlgError, ValueError):
            continue
        yield Design(room[:, None] * gain / reach, bases)


def contracting(closed: Floats) -> Floats:
    """The basis of a norm in which a stable loop contracts at least half as fast as its slowest motion does."""
    return _basis_of(summed(closed.T * 2 / (1 + spectral_radius(closed)), np.eye(len(closed))))


def _basis_of(form: Floats) -> Floats:
    return np.linalg.inv(np.linalg.cholesky((form + form.T) / 2)).T.astype(float)


def out_of_reach(plant: Linearisation) -> ValueError:
    """The error for a plant that has no design."""
    point, steady = np.split(plant.center, [plant.axes])
    return ValueError(
        f"The point {listed(point)} cannot be stabilised: linearised there, the plant has a motion that does not die "
        f"out and that the inputs cannot steer. Its steady input is {listed(steady)}. Check that the inputs lie on "
        "both sides of that, or choose another point."
    )


def closed_loop(end: Floats, gain: Floats) -> Floats:
    return end @ np.vstack([np.eye(len(end)), -gain])


def spectral_radius(matrix: Floats) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0))


def is_stable(closed: Floats) -> bool:
    return bool(np.isfinite(closed).all()) and spectral_radius(closed) < 1 - 1e-9


def slowest(closed: Floats) -> float:
    """The periods in which the slowest motion falls by the factor e."""
    return -1 / math.log(np.clip(spectral_radius(closed), 1e-9, 1 - 1e-9))


def summed(matrix: Floats, form: Floats) -> Floats:
    """`form + M form M' + M M form M' M' + ...`, for a stable `matrix` M."""
    import scipy.linalg

    with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):  # a poor design fails its proof
        return scipy.linalg.solve_discrete_lyapunov(matrix, form) if form.size else form

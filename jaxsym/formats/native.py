"""A machine in jaxsym's own file."""

import dataclasses
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from jaxsym import _checks
from jaxsym._types import Shape
from jaxsym.controllers.machine import Machine
from jaxsym.controllers.strategy import Strategy
from jaxsym.formats import container, laws, version1
from jaxsym.formats.container import AGAIN, Contents, Header
from jaxsym.formats.limits import FormatError
from jaxsym.geometry.axes import Axis
from jaxsym.geometry.finite import FiniteAxis
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.quantizer import LogQuantizer
from jaxsym.plants.actuator import Actuator

VERSION = 3
_PLAIN_FIELDS = {"kind": (str,), "guarantee": (str,), "diagnosis": (str, type(None)), "between_samples": (bool,)}
_OUTER_CELLS = {False: 0, "lo": 1, "hi": 1, True: 2}
_OPTIONAL_FIELDS = "input_slack", "state_labels", "input_labels", "overhang"  # a Machine checks these itself


def encode(machine: Machine) -> Iterator[bytes]:
    strategy = machine.strategy
    header = {
        **{name: getattr(machine, name) for name in ("tau", "legs", "holds", "state_labels", "input_labels")},
        **{name: getattr(machine, name) for name in _PLAIN_FIELDS},
        "input_slack": None if machine.input_slack is None else machine.input_slack.tolist(),
        "axes": list(map(_described, machine.grid.axes)),
        "inputs": machine.inputs.shape,
        "modes": strategy.modes,
        "labels": strategy.next_mode.shape[1],
        "tables": len(strategy.steps),
        "watches": strategy.watches is not None,
        "law": machine.law and laws.described(machine.law),
        "final": machine.final and laws.final_described(machine.final),
        "cost": machine.cost is not None,
        "overhang": machine.space.overhang.tolist(),
        "actuator": machine.actuator and _of_actuator(machine.actuator),
    }
    grid = machine.grid
    tables = {f"edges {i}": grid.finite[i].values if i in grid.finite else grid.edges[i] for i in range(grid.ndim)}
    tables.update(inputs=machine.inputs, **vars(strategy))
    if machine.law is not None:
        tables["law"] = machine.law.table
    if machine.final is not None:
        tables["final"] = machine.final.law.table
    if machine.cost is not None:
        tables["cost"] = machine.cost if machine.whole_cost is None else machine.whole_cost
    arrays = (np.ascontiguousarray(tables[name], dtype) for name, (dtype, _) in _contents(VERSION, header).items())
    return container.write(VERSION, header, arrays)


def _described(axis: Axis) -> Header:
    quantizer = axis.quantizer and dataclasses.asdict(axis.quantizer)
    plain = {name: getattr(axis, name) for name in ("cells", "periodic", "center", "max_width", "open")}
    return {**plain, "quantizer": quantizer, "finite": isinstance(axis, FiniteAxis)}


def _of_actuator(actuator: Actuator) -> Header:
    """JSON has no infinity, so a channel with no limit has None."""
    limit = actuator.rate_limit
    return {
        "delay": actuator.delay,
        "rate_limit": None if limit is None else [r if r < np.inf else None for r in limit],
    }


def _contents(version: int, header: Header) -> Contents:
    axes, (count, channels) = header["axes"], header["inputs"]
    edges = {f"edges {i}": ("<f8", (axis["cells"] + (not axis.get("finite")),)) for i, axis in enumerate(axes)}
    shape = tuple(axis["cells"] + _OUTER_CELLS[axis.get("open", False)] for axis in axes)
    shape = (count, *shape) if header.get("actuator") else shape
    strategy = version1.contents(header, shape) if version == 1 else _strategy_contents(header, shape)
    terms = {name: ("<f8", tuple(header[name]["table"])) for name in ("law", "final") if header.get(name)}
    if any(len(shape) != 2 for _, shape in terms.values()):
        raise ValueError("a law's table has the wrong shape")
    cost = {"cost": ("<f8", shape)} if header.get("cost") else {}
    return {**edges, "inputs": ("<f8", (count, channels)), **strategy, **terms, **cost}


def _strategy_contents(header: Header, shape: Shape) -> Contents:
    modes, labels, by_table = header["modes"], header["labels"], (header["tables"], *shape)
    return {
        "labels": ("u1" if labels <= 256 else "<i4", shape),
        "in_target": ("?", (header["legs"], labels)),
        "next_mode": ("<i4", (modes, labels)),
        "arrivals": ("<i4", (modes, labels)),
        "completes": ("?", (modes, labels)),
        "table": ("<i4", (modes,)),
        "finished": ("?", (modes,)),
        "steps": ("<i4", by_table),
        "allowed": ("u1", (*by_table, -(-header["inputs"][0] * len(header["holds"]) // 8))),
        **({"watches": ("?", (modes, labels))} if header.get("watches") else {}),
    }


def decode(file: BinaryIO, max_bytes: int) -> Machine:
    try:
        version, header = container.read_header(file, VERSION)
        header = version1.upgraded(header) if version == 1 else header
        tables = container.read_tables(file, _contents(version, header), max_bytes)
        machine = _assembled(version, header, tables)
    except (FormatError, _checks.TooLargeError):
        raise
    except (ValueError, KeyError, TypeError, IndexError, OverflowError, RecursionError, zlib.error) as error:
        raise FormatError(f"it is corrupt ({error}). {AGAIN}") from None
    if machine.guarantee.endswith(version1.DOUBTFUL):
        _checks.warn(version1.DOUBTFUL, _checks.GuaranteeWarning)
    return machine


def _assembled(version: int, header: Header, tables: dict[str, np.ndarray]) -> Machine:
    grid = Grid(_axis(entry, tables.pop(f"edges {i}")) for i, entry in enumerate(header["axes"]))
    inputs, holds = _checks.input_table(tables.pop("inputs")), tuple(header["holds"])
    for name, kinds in _PLAIN_FIELDS.items():
        if not isinstance(header[name], kinds):
            raise ValueError(f"its {name} has the wrong type")
    if not all(type(length) is int and length > 0 for length in holds) or holds != tuple(sorted(set(holds))):
        raise ValueError("its holds are not rising whole numbers")
    law = laws.law_from(header["law"], tables.pop("law"), grid.ndim) if "law" in tables else None
    final = laws.final_from(header["final"], tables.pop("final"), grid.ndim) if "final" in tables else None
    cost = tables.pop("cost", None)
    strategy = version1.strategy(header, tables) if version == 1 else Strategy(**tables)
    _check_consistent(strategy, len(inputs) * len(holds))
    if cost is not None and not ((cost >= 0) & (np.isfinite(cost) == (strategy.steps_from(0) >= 0))).all():
        raise ValueError("its costs do not fit its winning set")
    tau = None if header["tau"] is None else _checks.positive("tau", header["tau"])
    fields = {name: header[name] for name in (*_PLAIN_FIELDS, *_OPTIONAL_FIELDS) if name in header}
    if late := header.get("actuator"):
        if tau is None or law is not None or final is not None:
            raise ValueError("it has a delay or a rate limit, and also a law or no period")
        limit = late["rate_limit"] and [np.inf if rate is None else rate for rate in late["rate_limit"]]
        slack = _checks.per_axis("input_slack", header["input_slack"], inputs.shape[1])
        fields["actuator"] = Actuator(inputs, tau, late["delay"], limit, slack)
    machine = Machine(grid, inputs, tau, strategy=strategy, holds=holds, law=law, final=final, **fields)
    if machine.hurries():
        raise ValueError("a hold is too short for its change of input")
    if cost is None:
        return machine
    own = machine.space.own(cost, machine.packing.rest)
    return dataclasses.replace(machine, cost=own, whole_cost=None if machine.space.is_grid else cost)


def _axis(entry: Header, edges: np.ndarray) -> Axis:
    if entry.get("finite"):
        if entry.get("open"):
            raise ValueError("a finite axis is open")
        return FiniteAxis(edges, entry["periodic"])
    axis = Axis(edges, entry["periodic"], entry["center"], entry.get("open", False))
    axis.quantizer = entry["quantizer"] and LogQuantizer(**entry["quantizer"])
    if entry.get("max_width") is not None:
        axis.max_width = _checks.positive("max_width", entry["max_width"])
    return axis


def _check_consistent(strategy: Strategy, actions: int) -> None:
    """No index may point outside its table: JAX would clamp it, and C would read beyond it."""
    modes, labels = strategy.next_mode.shape
    indices = (strategy.labels, labels), (strategy.next_mode, modes), (strategy.table, len(strategy.steps))
    if any(values.min() < 0 or values.max() >= size for values, size in indices) or strategy.steps.min() < -1:
        raise ValueError("a table has an entry out of range")
    if actions % 8 and (strategy.allowed[..., -1] >> actions % 8).any():
        raise ValueError("it allows an input that it does not have")
    for mode in np.flatnonzero(~strategy.finished):
        table = strategy.table[mode]
        entered = strategy.labelled((strategy.next_mode == mode).any(axis=0))
        if (entered & ((strategy.steps[table] >= 0) != strategy.allowed[table].any(axis=-1))).any():
            raise ValueError("its tables contradict each other")

"""The public names. `jaxsym` hands them out, and loads this module when the first one is used."""

import jaxsym.plot as plot
from jaxsym._checks import GuaranteeWarning, TooLargeError
from jaxsym.abstraction.model import Model, abstract
from jaxsym.bounds.hand_made import GrowthBound, Lipschitz, PaperBound
from jaxsym.bounds.validated import Validated
from jaxsym.checks.audit import Audit, audit
from jaxsym.checks.certificate import CertificateError
from jaxsym.compilation import cache_compiled_code
from jaxsym.controller import Controller, load
from jaxsym.controllers.machine import OutsideWinningSetError
from jaxsym.controllers.simulation import Trajectories, simulate
from jaxsym.formats import export
from jaxsym.formats.limits import FormatError
from jaxsym.geometry.axes import Axis, input_grid, log_axis, log_inputs, uniform_axis
from jaxsym.geometry.finite import finite_axis
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.quantizer import LogQuantizer
from jaxsym.geometry.sets import Box
from jaxsym.goals.converge import Converge
from jaxsym.goals.reach import Reach
from jaxsym.goals.reach_and_stay import ReachAndStay
from jaxsym.goals.stay import Stay
from jaxsym.goals.sublevel import Sublevel
from jaxsym.goals.temporal import Temporal
from jaxsym.goals.visit import Visit
from jaxsym.plants.system import System
from jaxsym.problem import Problem
from jaxsym.programs.expression import UnsupportedOperationError
from jaxsym.shields.shield import Shield
from jaxsym.synthesis import synthesize
from jaxsym.tuning.ascent import tune
from jaxsym.tuning.explanation import explain
from jaxsym.tuning.refinement import Refinement, refine
from jaxsym.tuning.relaxation import soft_cells, soft_volume
from jaxsym.tuning.sweep import Sweep, sweep

__all__ = [
    "Audit",
    "Axis",
    "Box",
    "CertificateError",
    "Controller",
    "Converge",
    "FormatError",
    "Grid",
    "GrowthBound",
    "GuaranteeWarning",
    "Lipschitz",
    "LogQuantizer",
    "Model",
    "OutsideWinningSetError",
    "PaperBound",
    "Problem",
    "Reach",
    "ReachAndStay",
    "Refinement",
    "Shield",
    "Stay",
    "Sublevel",
    "Sweep",
    "System",
    "Temporal",
    "TooLargeError",
    "Trajectories",
    "UnsupportedOperationError",
    "Validated",
    "Visit",
    "abstract",
    "audit",
    "cache_compiled_code",
    "explain",
    "export",
    "finite_axis",
    "input_grid",
    "load",
    "log_axis",
    "log_inputs",
    "plot",
    "refine",
    "simulate",
    "soft_cells",
    "soft_volume",
    "sweep",
    "synthesize",
    "tune",
    "uniform_axis",
]

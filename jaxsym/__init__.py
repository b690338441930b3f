"""Controllers with a guarantee for nonlinear plants, by symbolic abstraction on JAX."""

from jaxsym._checks import TooLargeError
from jaxsym.abstraction.bounds import GrowthBound, GuaranteeWarning, Lipschitz, PaperBound, Validated
from jaxsym.abstraction.model import Model, abstract
from jaxsym.abstraction.sublevel import Sublevel
from jaxsym.control.controller import Controller, OutsideWinningSetError
from jaxsym.control.problem import Problem
from jaxsym.control.simulation import Trajectories, simulate
from jaxsym.control.specs import Reach, ReachAndStay, Stay, Visit
from jaxsym.control.synthesis import synthesize
from jaxsym.dynamics.expression import UnsupportedOperationError
from jaxsym.dynamics.system import System
from jaxsym.geometry.axes import Axis, log_axis, log_inputs, uniform_axis
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.quantizer import LogQuantizer
from jaxsym.geometry.sets import Box

__version__ = "0.1.0"

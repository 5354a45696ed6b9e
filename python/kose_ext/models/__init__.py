"""Simulators to calibrate: built-in ones, and wrappers for your own.

A built-in model knows the range of each of its arguments, and finds a starting point from the data.
In place of a number it takes a `Parameter` for an unknown, a `Condition` for a value that differs
from row to row, or an `Estimate` for a value with a standard error.
"""

from .black_box import BlackBox
from .conditions import Condition
from .distributions import Constant, Exponential, Gamma, LogNormal, Uniform, Weibull
from .g_and_k import GAndK
from .inventory import Inventory
from .normal import Normal
from .parameter import Estimate, Parameter, Probabilities
from .queue import Queue
from .stochastic_volatility import StochasticVolatility
from .torch_model import Model

__all__ = [
    "BlackBox",
    "Condition",
    "Constant",
    "Estimate",
    "Exponential",
    "GAndK",
    "Gamma",
    "Inventory",
    "LogNormal",
    "Model",
    "Normal",
    "Parameter",
    "Probabilities",
    "Queue",
    "StochasticVolatility",
    "Uniform",
    "Weibull",
]

"""Simulators to calibrate: built-in ones, and wrappers for your own."""

from .black_box import BlackBox
from .distributions import Constant, Exponential, Gamma, LogNormal, Uniform, Weibull
from .g_and_k import GAndK
from .inventory import Inventory
from .parameter import Parameter
from .queue import Queue
from .stochastic_volatility import StochasticVolatility
from .torch_model import Model

__all__ = [
    "BlackBox",
    "Constant",
    "Exponential",
    "GAndK",
    "Gamma",
    "Inventory",
    "LogNormal",
    "Model",
    "Parameter",
    "Queue",
    "StochasticVolatility",
    "Uniform",
    "Weibull",
]

"""Channels from z to y."""

from fastgamp.channels.base import Channel
from fastgamp.channels.gaussian import Gaussian
from fastgamp.channels.probit import Probit
from fastgamp.channels.quantized import Quantized

__all__ = ["Channel", "Gaussian", "Probit", "Quantized"]

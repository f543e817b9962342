"""Channels from z to y."""

from fastgamp.channels.base import Channel
from fastgamp.channels.blocks import Blocks
from fastgamp.channels.custom import Custom
from fastgamp.channels.gaussian import Gaussian
from fastgamp.channels.gaussian_mixture import GaussianMixture
from fastgamp.channels.laplace import Laplace
from fastgamp.channels.logistic import Logistic
from fastgamp.channels.magnitude import Magnitude
from fastgamp.channels.multinomial import Multinomial
from fastgamp.channels.poisson import Poisson
from fastgamp.channels.probit import Probit
from fastgamp.channels.quantized import Quantized

__all__ = [
    "Blocks",
    "Channel",
    "Custom",
    "Gaussian",
    "GaussianMixture",
    "Laplace",
    "Logistic",
    "Magnitude",
    "Multinomial",
    "Poisson",
    "Probit",
    "Quantized",
]

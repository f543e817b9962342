"""Priors on x."""

from fastgamp.priors.base import Prior
from fastgamp.priors.bernoulli_gaussian import BernoulliGaussian
from fastgamp.priors.blocks import Blocks
from fastgamp.priors.custom import Custom
from fastgamp.priors.denoiser import Denoiser
from fastgamp.priors.discrete import Discrete
from fastgamp.priors.elastic_net import ElasticNet
from fastgamp.priors.gaussian import Gaussian
from fastgamp.priors.gaussian_mixture import GaussianMixture
from fastgamp.priors.grouped import Grouped
from fastgamp.priors.joint import Joint
from fastgamp.priors.laplace import Laplace
from fastgamp.priors.markov import Markov
from fastgamp.priors.non_negative_sparse import NonNegativeSparse
from fastgamp.priors.total_variation import TotalVariation
from fastgamp.priors.uniform import Flat, Uniform

__all__ = [
    "BernoulliGaussian",
    "Blocks",
    "Custom",
    "Denoiser",
    "Discrete",
    "ElasticNet",
    "Flat",
    "Gaussian",
    "GaussianMixture",
    "Grouped",
    "Joint",
    "Laplace",
    "Markov",
    "NonNegativeSparse",
    "Prior",
    "TotalVariation",
    "Uniform",
]

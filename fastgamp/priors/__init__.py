"""Priors on x."""

from fastgamp.priors.base import Prior
from fastgamp.priors.bernoulli_gaussian import BernoulliGaussian
from fastgamp.priors.elastic_net import ElasticNet
from fastgamp.priors.gaussian import Gaussian
from fastgamp.priors.laplace import Laplace

__all__ = ["BernoulliGaussian", "ElasticNet", "Gaussian", "Laplace", "Prior"]

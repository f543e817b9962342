"""Fixed quadrature rules for expectations over a whole model."""

import numpy as np

from fastgamp._runtime.arrays import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def spanning_rule(low: Array, high: Array) -> tuple[Array, Array]:
    """A row of nodes and weights for each interval, for a smooth bump that fills it."""
    half = (high - low)[:, None] / 12
    places = (2 * np.arange(6)[:, None] + 1 + _NODES).ravel()
    return low[:, None] + half * places, half * np.tile(_WEIGHTS, 6)


def graded_rule(landmarks: Array, fine: float, reach: float) -> tuple[Array, Array]:
    """Nodes and weights for an integrand that varies on the scale `fine` near its landmarks.

    Gauss-Legendre panels are fine/2 wide out to 12·fine, and then widen geometrically to `reach`.
    """
    growth = np.ceil(np.log(max(reach / (12 * fine), 1.0)) / np.log(1.25))
    ladder = fine * np.concatenate([np.arange(0, 12, 0.5), 12 * 1.25 ** np.arange(growth + 1)])
    points = np.unique(landmarks)
    borders = np.concatenate([[-np.inf], (points[1:] + points[:-1]) / 2, [np.inf]])
    around = points[:, None] + np.concatenate([-ladder, ladder])
    edges = np.unique(np.clip(around, borders[:-1, None], borders[1:, None]))
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()

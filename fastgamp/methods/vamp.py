"""Vector AMP: expectation propagation with one variance for x and one for z.

Its linear step is then a ridge regression, which one eigendecomposition solves for good (Rangan,
Schniter and Fletcher, "Vector approximate message passing"). Columns are scaled to unit norm.
"""

from functools import partial

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import fill, total
from fastgamp.engine.model import Method
from fastgamp.engine.problem import Problem
from fastgamp.methods import sites
from fastgamp.operators.factors.ridge import Ridge, regress, solver_for
from fastgamp.operators.products import Products, products, times
from fastgamp.options import VAMP

# The share of its error that one solve by conjugate gradients leaves.
_REDUCTION = 1e-3


def start(problem: Problem, options: VAMP | None = None) -> Method:
    return sites.start(problem, partial(_prepared, problem, options or VAMP()), uniform=True)


def _prepared(problem: Problem, options: VAMP, calls: Calls, own: sites.Sites) -> int:
    A, dtype = problem.A, problem.dtype
    solver = solver_for(A, options.linear_step, A.is_explicit, _REDUCTION)
    tools = products(A, calls, dtype, ["times"]), solver.prepared(calls, dtype), *solver.measure
    return calls.compiled(_linear_step, own, *tools, A.column_energy, A.column_scale)


@inner_loop
def _linear_step(
    own: sites.Sites, A: Products, ridge: Ridge, values: Array, counts: Array, energy: Array,
    scale: Array,
) -> None:  # fmt: skip
    misfit, ax, m = own.misfit, A.ax, own.misfit.size
    times(A, own.x_mean)
    widest, seen = 0.0, 0
    for j in range(energy.size):
        widest, seen = max(widest, own.x_var[j] * energy[j]), seen + (energy[j] > 0.0)
    for i in range(m):
        misfit[i] = own.z_mean[i] - ax[i]
    c = own.z_var[0] / (widest or 1.0)
    u, bu = regress(ridge, c, misfit)
    for j in range(u.size):
        own.move[j] = scale[j] * u[j]
    for i in range(m):
        misfit[i] -= bu[i]
    # The degrees of freedom that the fit takes from the rows and gives to the columns.
    fitted, left = 0.0, max(m - total(counts), 0.0)
    for k in range(values.size):
        share = counts[k] / (values[k] + c)
        fitted, left = fitted + share * values[k], left + share * c
    fill(own.x_share, fitted / max(seen, 1))
    fill(own.z_share, left / m)

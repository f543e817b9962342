"""``fastgamp solve``: `fastgamp.solve` on files."""

import ast
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import fastgamp as fg
from fastgamp._runtime.files import atomically, check_writable
from fastgamp.cli import inputs
from fastgamp.io.readers.files import FORMATS
from fastgamp.result import NUMBERS, VECTORS, Result

_PASSED_ON = ("mode", "method", "tol", "max_iter", "damping", "progress", "n_threads", "checkpoint")
_NOT_FROM_TEXT = "Prior", "Channel", "Custom", "Denoiser", "Blocks"


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "solve",
        help="solve a problem stored in files",
        description=f"Reads {FORMATS}; or a PLINK file set, which it standardizes. Exits with 0 if "
        "the solve converged, 1 if it did not (the result is still written), and 2 on an error.",
    )
    inputs.register(parser)
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, help="a .mat or .npz file")
    add("--prior", required=True, help="such as 'BernoulliGaussian(rho=0.1)'")
    add("--channel", required=True, help="such as 'Gaussian(var=0.01)'")
    add("--learn", nargs="*", metavar="NAME", help="learn the named parameters, or all")
    add("--mode", help="sum-product (the default) or max-sum")
    add("--method", help="auto (the default), gamp, vamp, ep, gibbs, ...")
    add("--tol", type=float, help="the bound on the residual")
    add("--max-iter", type=int)
    add("--damping", type=float, help="in [0, 1); by default it adapts")
    add("--n-threads", type=int)
    add("--checkpoint", type=Path, help="store the state here each minute, and resume from it")
    add("--standardize", action="store_true", help="centre and scale the columns of A")
    add("--missing", type=float, metavar="CODE", help="with --standardize: read it as the mean")
    add("--intercept", action="store_true", help="append a column of ones, with a flat prior")
    add("--progress", action="store_true", help="show a bar")
    parser.set_defaults(run=run)


def run(arguments: Any) -> int:
    output, files = arguments.output, (arguments.file, arguments.y_file or arguments.file)
    if output.suffix.lower() not in (".mat", ".npz"):
        raise ValueError(f"--output must end in .mat or .npz, unlike {output}")
    check_writable(output)
    if arguments.missing is not None and not arguments.standardize:
        raise ValueError("--missing needs --standardize")
    if output.exists() and any(file.exists() and output.samefile(file) for file in files):
        raise ValueError(f"--output would overwrite the input {output}")
    prior = _model(arguments.prior, fg.priors, "--prior")
    channel = _model(arguments.channel, fg.channels, "--channel")
    A, y = inputs.read(arguments)
    if arguments.standardize and not isinstance(A, fg.operators.Operator):
        A = fg.operators.standardized(A, arguments.missing)
    if arguments.intercept:
        prior = fg.priors.Blocks([prior, fg.priors.Flat()], [A.shape[1], 1])
        A = fg.operators.hstack([A, np.ones(A.shape[0])])
    options = {k: v for k in _PASSED_ON if (v := getattr(arguments, k)) is not None}
    learn = arguments.learn is not None and (arguments.learn or True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fg.solve(A, y, prior, channel, learn=learn, **options)
    (fg.save if output.suffix.lower() == ".npz" else _save_mat)(output, result)
    print(f"{result!r}\nprior: {result.prior!r}\nchannel: {result.channel!r}\nWrote {output}")
    inputs.show(caught)
    return 0 if np.all(result.converged) else 1


class _Infinity(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Constant(math.inf) if node.id in ("inf", "Inf") else node


def _model(text: str, module: Any, option: str) -> Any:
    """A model from text such as ``Laplace(rate=2)``, whose arguments are read as literals."""
    names = {n.lower(): n for n in module.__all__ if n not in _NOT_FROM_TEXT}
    name, bracket, rest = text.strip().partition("(")
    key = name.strip().lower().replace("-", "").replace("_", "")
    if key not in names:
        raise ValueError(f"{option} {name!r} is unknown; choose from {', '.join(names.values())}")
    try:
        call: Any = _Infinity().visit(ast.parse(f"f({rest if bracket else ')'}", mode="eval")).body
        if not isinstance(call.func, ast.Name | ast.Constant):
            raise SyntaxError
        values = list(map(_literal, call.args))
        named = {keyword.arg: _literal(keyword.value) for keyword in call.keywords}
    except (AttributeError, RecursionError, SyntaxError, ValueError):
        raise ValueError(
            f"{option} must be a name with numbers in brackets, not {text!r}"
        ) from None

    def built(value: Any) -> Any:
        return _model(ast.unparse(value), module, option) if isinstance(value, ast.Call) else value

    return getattr(module, names[key])(
        *map(built, values), **{k: built(v) for k, v in named.items()}
    )


def _literal(node: Any) -> Any:
    """A model inside another, as in ``Joint(Laplace(2))``, is left for later."""
    is_model = isinstance(node, ast.Call) and getattr(node.func, "id", "") in fg.priors.__all__
    return node if is_model else ast.literal_eval(node)


def _save_mat(output: Path, result: Result) -> None:
    from scipy import io

    names = (*VECTORS, "inclusion_probability", *NUMBERS, "method", "mode", "message")
    fields = {name: value for name in names if (value := getattr(result, name)) is not None}
    for owner in ("prior", "channel"):
        models = getattr(result, owner)
        models = [one.parts[0] for one in (models if isinstance(models, tuple) else (models,))]
        fields[owner] = type(models[0]).__name__
        for name in models[0].domains:
            values = np.array([model.value(name) for model in models])
            fields[f"{owner}_{name}"] = values[0] if len(models) == 1 else values
    with atomically(output) as file:
        io.savemat(file, fields, oned_as="column")

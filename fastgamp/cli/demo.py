"""``fastgamp demo``: recover a photograph from few or coarse random measurements."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fastgamp as fg
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.extras import require_extra
from fastgamp._runtime.files import check_writable

_METHODS = "denoiser prior", "separable prior", "least squares"


class Case(NamedTuple):
    name: str
    share: float
    """The measurements for each pixel."""
    channel: Any
    levels: Array | None
    """The value of z that least squares takes each reading for."""


def register(commands: Any) -> None:
    parser = commands.add_parser("demo", help="recover a photograph from random measurements")
    parser.add_argument(
        "--output", type=Path, default=Path("fastgamp-demo.png"), help="the picture"
    )
    parser.add_argument("--size", type=int, default=256, help="side of the image, 16 to 512 pixels")
    parser.add_argument("--seed", type=int, default=0, help="seed of the random matrix")
    parser.set_defaults(run=run)


def run(arguments: Any) -> int:
    size, output = arguments.size, arguments.output
    if not 16 <= size <= 512:
        raise ValueError(f"--size must lie between 16 and 512, not {size}")
    check_writable(output)
    image, rng = _photograph(size), np.random.default_rng(arguments.seed)
    print(f"A {size} x {size} photograph from random measurements.")
    rows: dict[str, Any] = {}
    converged = True
    with _announcing_compilation():
        for case in _cases():
            began = time.perf_counter()
            estimates, is_settled = _recovered(image, case, rng)
            errors = [np.linalg.norm(x - image) / np.linalg.norm(image) for x in estimates]
            if not rows:
                print(f"\n{'':24}{''.join(f'{name:>17}' for name in _METHODS)}{'seconds':>9}")
            shown = "".join(f"{error:17.1%}" for error in errors)
            print(f"{case.name:24}{shown}{time.perf_counter() - began:9.1f}", flush=True)
            rows[case.name] = list(zip(estimates, errors, strict=True))
            converged &= is_settled
    _save_picture(image, rows, output)
    print(f"\nErrors are relative, in the Euclidean norm. Saved {output}")
    return 0 if converged else 1


def _photograph(size: int) -> Array:
    """Matplotlib's portrait of Grace Hopper (US Navy), grey, with mean 0 and variance 1."""
    cbook = require_extra("matplotlib.cbook", "demo")
    with cbook.get_sample_data("grace_hopper.jpg") as file:
        picture = require_extra("PIL.Image", "demo").open(file).convert("L")
    image = np.asarray(picture.crop((0, 0, 512, 512)).resize((size, size)), float)
    return (image - image.mean()) / image.std()


def _cases() -> list[Case]:
    step = 0.586  # The best uniform 3-bit quantizer of a standard normal.
    three_bits = fg.channels.Quantized(step * np.arange(-3, 4))
    return [
        Case("m = 0.15 n, exact", 0.15, fg.channels.Gaussian(1e-6), None),
        Case("m = 0.5 n, 3 bits", 0.5, three_bits, step * (np.arange(8) - 3.5)),
        Case(
            "m = n, 1 bit", 1.0, fg.channels.Quantized([0]), np.sqrt(2 / np.pi) * np.array([-1, 1])
        ),
    ]


def _recovered(image: Array, case: Case, rng: np.random.Generator) -> tuple[list[Array], bool]:
    """The estimate of each method, and whether all converged."""
    from fastgamp.cli.patches import denoise

    A, shape = fg.operators.dct(image.shape, case.share, seed=rng), image.shape
    y = case.channel.sample(A @ image, rng)
    linear = (A.H @ (y if case.levels is None else case.levels[y])).reshape(shape)
    # Signs carry no scale, so `init` tells the denoiser that the image's is 1.
    denoised = fg.solve(A, y, fg.priors.Denoiser(denoise, shape), case.channel, init=np.ones(shape))
    synthesis = fg.operators.dct(shape, 1.0, signs=False).H
    prior = _natural_image_prior(len(image))
    separable = fg.solve(A @ synthesis, y, prior, case.channel, method="gamp", tol=1e-3)
    estimates = [denoised.x, (synthesis @ separable.x).reshape(shape), linear]
    return estimates, bool(denoised.converged and separable.converged)


def _natural_image_prior(size: int) -> Any:
    """Heavy-tailed DCT coefficients whose size falls as a power of the frequency."""
    sd = (2 + np.hypot(*np.indices((size, size))).ravel()) ** -1.3
    return fg.priors.Laplace(rate=np.sqrt(2 * np.mean(sd**2)) / sd)


@contextmanager
def _announcing_compilation() -> Iterator[None]:
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                print("Compiling the kernels; later runs load them from the cache.", flush=True)
            self.said = True

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:run_pass", Announcer()):
        yield


def _save_picture(image: Array, rows: dict[str, Any], output: Path) -> None:
    figure = require_extra("matplotlib.figure", "demo").Figure((11, 8.8), layout="constrained")
    axes = figure.subplots(len(rows), 1 + len(_METHODS))
    style = {"cmap": "gray", "vmin": image.min(), "vmax": image.max()}
    for (first, *others), (name, estimates) in zip(axes, rows.items(), strict=True):
        first.imshow(image, **style)
        first.set_title(f"original; {name}", fontsize=10)
        for axis, method, (x, error) in zip(others, _METHODS, estimates, strict=True):
            axis.imshow(x, **style)
            axis.set_title(f"{method}: {error:.0%} error", fontsize=10)
    for axis in axes.flat:
        axis.set_axis_off()
    figure.savefig(output, dpi=100)

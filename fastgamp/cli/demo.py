"""``fastgamp demo``: recover a photograph from random measurements at three precisions."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import fastgamp as fg
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.extras import require_extra
from fastgamp._runtime.files import check_writable


def register(commands: Any) -> None:
    parser = commands.add_parser("demo", help="recover a photograph from random measurements")
    parser.add_argument(
        "--output", type=Path, default=Path("fastgamp-demo.png"), help="the picture"
    )
    parser.add_argument("--size", type=int, default=80, help="side of the image, 16 to 128 pixels")
    parser.add_argument("--seed", type=int, default=0, help="seed of the random matrix")
    parser.set_defaults(run=run)


def run(arguments: Any) -> int:
    from scipy import fft, linalg

    size, output = arguments.size, arguments.output
    if not 16 <= size <= 128:
        raise ValueError(f"--size must lie between 16 and 128, not {size}")
    check_writable(output)
    image = _photograph(size)
    n, m = size**2, size**2 // 2
    rng = np.random.default_rng(arguments.seed)
    # x is the image's DCT, so A is each random pattern's DCT.
    patterns = rng.standard_normal((m, size, size)) / size
    A = fft.dctn(patterns, axes=(1, 2), norm="ortho", overwrite_x=True).reshape(m, n)
    x = fft.dctn(image, norm="ortho").ravel()
    prior = _natural_image_prior(size)

    print(f"A {size} x {size} photograph from {m} random measurements.")
    cases = [
        (name, channel, channel.sample(A @ x, rng), levels) for name, channel, levels in _cases()
    ]
    _compile(A, prior, cases)
    print(
        f"\n{'':16}{'GAMP':>10}{'iterations':>12}{'seconds':>9}{'least squares':>16}{'seconds':>9}"
    )
    estimates, converged = {}, True
    for name, channel, y, levels in cases:
        began = time.perf_counter()
        result = fg.solve(A, y, prior, channel, method="gamp")
        solved = time.perf_counter()
        baseline = A.T @ linalg.solve(A @ A.T, y if levels is None else levels[y], assume_a="pos")
        errors = [np.linalg.norm(v - x) / np.linalg.norm(x) for v in (result.x, baseline)]
        print(
            f"{name:16}{errors[0]:10.1%}{result.n_iter:12}{solved - began:9.2f}"
            f"{errors[1]:16.1%}{time.perf_counter() - solved:9.2f}"
        )
        converged &= bool(result.converged)
        estimates[name] = [
            (fft.idctn(v.reshape(size, size), norm="ortho"), error)
            for v, error in zip((result.x, baseline), errors, strict=True)
        ]
    _save_picture(image, estimates, output)
    print(f"\nErrors are relative, in the Euclidean norm. Saved {output}")
    return 0 if converged else 1


def _photograph(size: int) -> Array:
    """Matplotlib's portrait of Grace Hopper (US Navy), grey, with mean 0 and variance 1."""
    cbook = require_extra("matplotlib.cbook", "demo")
    with cbook.get_sample_data("grace_hopper.jpg") as file:
        picture = require_extra("PIL.Image", "demo").open(file).convert("L")
    image = np.asarray(picture.crop((0, 0, 512, 512)).resize((size, size)), float)
    return (image - image.mean()) / image.std()


def _natural_image_prior(size: int) -> Any:
    """Heavy-tailed DCT coefficients whose size falls as a power of the frequency."""
    sd = (2 + np.hypot(*np.indices((size, size))).ravel()) ** -1.3
    return fg.priors.Laplace(rate=np.sqrt(2 * np.mean(sd**2)) / sd)


def _cases() -> list[tuple[str, Any, Array | None]]:
    """Each precision's channel, and the value of z that least squares takes a reading for."""
    step = 0.586  # The best uniform 3-bit quantizer of a standard normal.
    return [
        ("full precision", fg.channels.Gaussian(1e-6), None),
        ("3 bits", fg.channels.Quantized(step * np.arange(-3, 4)), step * (np.arange(8) - 3.5)),
        ("1 bit", fg.channels.Probit(0), np.sqrt(2 / np.pi) * np.array([-1, 1])),
    ]


def _compile(A: Array, prior: Any, cases: list[Any]) -> None:
    """Run one iteration of each case, so that the times leave compilation out."""
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                print("Compiling the kernels; later runs load them from the cache.", flush=True)
            self.said = True

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:run_pass", Announcer()), warnings.catch_warnings():
        warnings.simplefilter("ignore", fg.ConvergenceWarning)
        for _, channel, y, _ in cases:
            fg.solve(A, y, prior, channel, method="gamp", max_iter=1)


def _save_picture(image: Array, estimates: dict[str, Any], output: Path) -> None:
    figure = require_extra("matplotlib.figure", "demo").Figure((11, 6), layout="constrained")
    axes = figure.subplots(2, 1 + len(estimates))
    style = {"cmap": "gray", "vmin": image.min(), "vmax": image.max()}
    axes[0, 0].imshow(image, **style)
    axes[0, 0].set_title("original")
    for column, (name, pair) in enumerate(estimates.items(), start=1):
        for row, method in enumerate(("GAMP", "least squares")):
            axes[row, column].imshow(pair[row][0], **style)
            axes[row, column].set_title(f"{method}, {name}\n{pair[row][1]:.0%} error")
    for axis in axes.flat:
        axis.set_axis_off()
    figure.savefig(output, dpi=100)

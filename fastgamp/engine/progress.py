"""The progress bar, which fills as the residual falls towards the tolerance."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fastgamp._runtime.extras import require_extra
from fastgamp.engine.driver import Driver


@contextmanager
def bar(drivers: list[Driver]) -> Iterator[None]:
    tqdm = require_extra("tqdm.auto", "progress").tqdm
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    done = dict.fromkeys(drivers, 0.0)

    def update(driver: Driver, method: str, residual: float) -> None:
        share, tol = driver.n_iter / driver.max_iter, driver.tol
        if tol > 0 and residual < 1:
            share = max(share, 1.0 if residual <= tol else math.log(residual) / math.log(tol))
        done[driver] = max(done[driver], share)
        display.set_description_str(method, refresh=False)
        display.set_postfix_str(f"iteration {driver.n_iter}, residual {residual:.1e}", False)
        display.update(min(sum(done.values()), len(drivers)) - display.n)

    with tqdm(total=len(drivers), bar_format=layout, miniters=0) as display:
        for driver in drivers:
            driver.watchers.append(update)
        yield


@contextmanager
def counter(total: int, is_shown: bool, unit: str) -> Iterator[Callable[[int], None]]:
    """A bar that fills as jobs end, and the function that counts them."""
    if not is_shown:
        yield lambda _: None
        return
    with require_extra("tqdm.auto", "progress").tqdm(total=total, unit=f" {unit}") as display:
        yield lambda count: display.update(min(count, total - display.n))
        display.update(total - display.n)

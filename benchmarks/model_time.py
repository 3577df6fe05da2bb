"""Nengo models on an accelerated chip.

[The tutorials' models](nengo_models.md) run unchanged on `brainscales`, 1,000 times faster than
they are stated. Weights are refined for 60 s of the model's time. The target is 0.15, or twice the
error of stock Nengo if that is more.
"""

from collections.abc import Iterator

import calib
from benchmarks.harness import Row, figure, over_chips
from benchmarks.nengo_models import stock
from benchmarks.tutorials import build, channel, integrator, oscillator, product, squaring
from benchmarks.vendor_chips import BUDGET, open_chip

MODELS = (channel, squaring, product, integrator, oscillator)


def errors(seed: int) -> list[tuple[float, float]]:
    """Return each model's error on one chip, and stock Nengo's."""
    device = open_chip("brainscales", seed)
    board = calib.calibrate(device)
    found = []
    for fill in MODELS:
        weights = calib.solve_weights(
            build(fill, seed), board, device=device, budget=board.info.scaled(BUDGET), force=True
        )
        found.append((calib.validate_system(weights, device)[0].nrmse, stock(build(fill, seed))))
    return found


def rows() -> Iterator[Row]:
    """Yield the figures."""
    for fill, (ours, theirs) in zip(MODELS, over_chips(errors).transpose(1, 2, 0)):
        yield figure(fill.__name__, ours, max(0.15, round(2 * theirs.mean(), 2)))

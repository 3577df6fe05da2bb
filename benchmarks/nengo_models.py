"""Nengo models.

The models in `benchmarks/tutorials.py` run for 2 s, `refined`, with the neurons that each asks for.
Stock Nengo has perfect synapses and runs at 1 ms. Each side is scored on the probe against the
model's reference at its own step. `analog` has unlimited drive and weights, and steps at 0.1 ms.
`brainscales` runs the models that fit it, 1,000 times faster than they are stated. Its target is
0.15, or twice the error of stock Nengo if that is more. All rows have 3 chips.

The models in `benchmarks/cognitive_models.py` compute with their neurons' tuning. They are
`identified`, on `analog` with 8,192 neurons. The output is compared with that of stock Nengo, both
after a 30 ms probe. It should be within 0.15, or 1.5 times of what two seeds of stock differ by.

On `loihi`, the rival is stock `nengo_loihi.Simulator` with 200 neurons and no mismatch. It takes
inputs of at most 1, so the integrator is at 1 Hz, and the 3 Hz oscillator has a 0.2 s kick.
It is at its best: its form, rates, gains and the filter that it allows for were tuned on the task.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import calib
from benchmarks import cognitive_models, tutorials
from benchmarks.harness import FEW_CHIPS, Row, chip, figure, over_chips, ratio
from benchmarks.stock import Variant, loihi_error
from benchmarks.tutorials import build, stock_output
from calib.systems.scores import nrmse
from devices import open_device

MODELS = {
    "brainscales": (
        *(tutorials.channel, tutorials.squaring, tutorials.product),
        *(tutorials.integrator, tutorials.oscillator),
    ),
    "analog": tutorials.MODELS,
}
# The best of 40 steps of Nelder-Mead from each of four starts: decoded connections or full weights,
# at nengo-loihi's default rates or at ours.
BEST_FOR_LOIHI = {
    "integrator,frequency=1": Variant((200, 240), 5.8e-3, 0.948, 0.99),
    "oscillator,frequency=3,kick=0.2": Variant((200, 240), 6.9e-3, 0.985, 1.04),
}


def name_of(fill: Callable[[], None]) -> str:
    """Return how the table names a model."""
    return fill.__name__.replace("_", " ").replace("spa", "SPA")


def refined_errors(spec: str, systems: list) -> list[float]:
    """Return each system's error on one chip."""
    device = open_device(spec)
    board = calib.calibrate(device)
    solved = (calib.solve_weights(x, board, device=device, force=True) for x in systems)
    return [calib.validate_system(weights, device)[0].nrmse for weights in solved]


def tutorial_errors(task: tuple[str, int]) -> dict[Callable, float]:
    """Return each model's error on one chip, or in stock Nengo."""
    spec, seed = task
    fills = MODELS.get(spec, tutorials.MODELS)
    networks = [build(fill, seed) for fill in fills]
    if spec != "stock":
        return dict(zip(fills, refined_errors(chip(spec, seed), networks)))
    ideals = (calib.load_system(network).reference(1e-3, 0)[1] for network in networks)
    return dict(zip(fills, map(nrmse, map(stock_output, networks), ideals)))


def tutorial_rows() -> Iterator[Row]:
    """Yield the figures of the tutorials' models."""
    specs = (*MODELS, "stock")
    found = over_chips(tutorial_errors, [(spec, seed) for spec in specs for seed in FEW_CHIPS])
    for fill in tutorials.MODELS:
        accelerated, analog, stock = (
            [x[fill] for x in own if fill in x] for own in found.reshape(len(specs), -1)
        )
        yield figure(f"{name_of(fill)}: stock Nengo", stock)
        yield ratio(f"{name_of(fill)}: `analog` / stock", analog, stock, most=1.5)
        if accelerated:
            most = max(0.15, round(2 * np.mean(stock), 2))
            yield figure(f"{name_of(fill)}: `brainscales`", accelerated, most)


def against_stock(seed: int) -> list[list[float]]:
    """Return, for each model, how far the chip and another seed are from stock Nengo."""
    device = open_device(chip("analog,neurons=8192", seed))
    board = calib.calibrate(device)
    found = []
    for fill in cognitive_models.MODELS:
        output = calib.deploy(calib.solve_weights(build(fill), board), device, force=True)[9::10]
        stock, other = (stock_output(build(fill, 2 * seed + i)) for i in (0, 1))
        found.append([nrmse(output, stock), nrmse(other, stock)])
    return found


def rows() -> Iterator[Row]:
    """Yield the figures."""
    yield from tutorial_rows()
    found = over_chips(against_stock, FEW_CHIPS).transpose(1, 2, 0)
    for fill, (ours, seeds) in zip(cognitive_models.MODELS, found):
        yield figure(f"{name_of(fill)}: two seeds of stock Nengo", seeds)
        limit = round(max(0.15, 1.5 * float(np.mean(seeds))), 2)
        yield figure(f"{name_of(fill)}: `analog` against stock Nengo", ours, most=limit)
    # These come last, since nengo-loihi changes Nengo's defaults for the process.
    systems = list(BEST_FOR_LOIHI)
    on_loihi = over_chips(lambda seed: refined_errors(chip("loihi", seed), systems), FEW_CHIPS).T
    for (system, variant), ours in zip(BEST_FOR_LOIHI.items(), on_loihi):
        theirs = over_chips(partial(loihi_error, system, variant), FEW_CHIPS)
        name = f"{system.partition(',')[0]} on `loihi`"
        yield figure(name, ours)
        yield ratio(f"{name}: stock nengo-loihi / ours", theirs, ours, least=2)

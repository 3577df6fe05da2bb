"""Nonlinear systems, and what each part of the method buys.

The built-in tasks on the default chip with 2,048 neurons, and unlimited drive and weights. In the
ablation, each row adds one thing that the solver knows of the chip to the row above. All rows share
the measured tuning curves, and all but the first allow for the half step that a spike takes to
arrive. The control has all of that, responses in time and refinement too, but gives every neuron
the chip's mean poles and delay. It keeps each neuron's own gain.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import calib
from benchmarks.harness import Row, chip, figure, over_chips, ratio
from calib.theory import series
from devices import open_device

SPEC = "analog,neurons=2048"
STEPS = (
    "Principle III (`nominal`)",
    "+ the second pole, at its chip-wide mean",
    "+ the pulse, at its chip-wide mean",
    "+ each neuron's own synapse (`paper`)",
    "+ the neurons' responses in time (`identified`)",
    "+ refinement (`refined`)",
    "control: `refined` from chip-mean synapses",
)
# Each with the most for refined / nominal.
SYSTEMS = {"oscillator": None, "controlled-oscillator": 0.25, "van-der-pol": 0.5}


def uniform(calibration: calib.Calibration, with_pulse: bool) -> calib.Calibration:
    """Return the calibration with every synapse's dynamics replaced by the chip's mean."""
    found = calibration.synapses
    n = len(calibration.synapses)
    taus = found.time_constants[found.ok].mean(0)[:2]
    pulse = found.lag[found.ok].mean() - taus.sum()
    polynomial = np.tile(series.truncate(series.from_time_constants(taus), 4), (n, 1))
    alike = replace(found, polynomial=polynomial, delay=np.full(n, pulse * with_pulse))
    return replace(calibration, synapses=alike)


def ablation(seed: int) -> list[list[float]]:
    """Return the error after each step, for each system."""
    device = open_device(chip(SPEC, seed))
    full = calib.calibrate(device)
    chip_mean = uniform(full, True)
    boards = [full, uniform(full, False), chip_mean, full, full, full, chip_mean]
    methods = ["nominal", *["paper"] * 3, "identified", "refined", "refined"]
    return [
        [
            calib.validate_system(system, device, b, methods=[m])[0].nrmse
            for b, m in zip(boards, methods)
        ]
        for system in SYSTEMS
    ]


def rows() -> Iterator[Row]:
    """Yield the figures."""
    tables = over_chips(ablation).transpose(1, 2, 0)
    for (system, most), table in zip(SYSTEMS.items(), tables):
        for step, values in zip(STEPS, table):
            yield figure(f"{system}: {step}", values)
        nominal, *_, refined, control = table
        yield ratio(f"{system}: refined / nominal", refined, nominal, most)
        yield ratio(f"{system}: control / refined", control, refined)

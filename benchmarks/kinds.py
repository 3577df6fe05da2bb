"""The two kinds of chip, side by side.

Each time is that of a whole command in a new process, with both cores. The two sides take turns
three times, after one run each. The sum is Nengo's `addition` example: two ensembles of 100 neurons
feed a third. It is solved for 768 neurons of either kind.

The two ways to probe from spikes are compared on one factorized chip, `analog` with 512 neurons.
The crossbar's way takes the neurons through their range, and fits each one by itself. Each way has
the same chip time. The error is the median of that in c1/c0, with the chip's offset removed.
Computing includes the emulator. For the crossbar's way it leaves out the responses in time.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import calib
from benchmarks.harness import Row, chip, figure, over_chips, ratio, timings
from calib.identify.crossbar.neurons import Neurons
from calib.identify.crossbar.receptor_fits import Fitter
from calib.identify.crossbar.term_choice import population_of_somas
from calib.probe.crossbar.calibrate import in_range
from calib.probe.crossbar.moving_drives import binned
from calib.probe.factorized.trim_probe import FactorizedTrimProbe
from calib.probe.session import Session
from devices import open_device

ADDITION = """
import nengo

with nengo.Network() as model:
    total = nengo.Ensemble(100, 1)
    for value in (0.5, 0.3):
        term = nengo.Ensemble(100, 1)
        nengo.Connection(nengo.Node(value), term)
        nengo.Connection(term, total)
    nengo.Probe(total, synapse=0.01)
"""
PILOT_SHARE = 0.15


def commands() -> Iterator[Row]:
    """Time solving and `calib run` on both kinds."""
    all_cores = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    with tempfile.TemporaryDirectory() as folder:

        def command(line: str) -> None:
            arguments = [Path(sys.executable).with_name("calib"), *line.split()]
            subprocess.run(arguments, cwd=folder, env=all_cores, capture_output=True, check=True)

        def compare(what: str, *lines: str, most: float) -> Row:
            return ratio(what, *timings(*(partial(command, x) for x in lines), repeats=3), most)

        Path(folder, "addition.py").write_text(ADDITION)
        kinds = ("crossbar", "analog")
        for kind in kinds:
            calib.calibrate(chip(f"{kind},neurons=768", 0), Path(folder, f"{kind}.h5"))
        solves = (f"solve addition.py --board {kind}.h5 --out weights.h5" for kind in kinds)
        yield compare("solving the sum: crossbar / factorized", *solves, most=3)
        runs = ("run oscillator,frequency=2 --device crossbar --out crossbar", "run --out analog")
        yield compare("`calib run`: a crossbar's oscillator / the default", *runs, most=2)


def lags_by_moving_drives(device: Any, seconds: float) -> np.ndarray:
    """Return c1/c0 of a factorized chip by the crossbar's probe and fit; NaN where it fails."""
    session = Session(device)
    probe, rng = FactorizedTrimProbe(session), np.random.default_rng(0)
    guess, top, _ = probe.find_ranges(None)
    info, top_rate = session.info, float(np.median(top))

    def fitter(neurons: Neurons, seconds: float) -> Fitter:
        runs = binned(probe.play(neurons, seconds, rng), info, top_rate)
        return Fitter(runs, neurons, info)

    pilot = fitter(guess, PILOT_SHARE * seconds).estimate()
    main = fitter(in_range(pilot.neurons, top), seconds - session.chip_time)
    found = main.estimate(population_of_somas(main)).neurons
    return np.where(found.gains != 0, found.taus + found.delays, np.nan)[:, 0]


def both_probes(seed: int) -> list[float]:
    """Return the error in %, and the seconds of computing, of the multisine and of the other."""
    device = open_device(chip("analog,neurons=512,readout=spikes", seed))
    true = device.truth.synapses.lag

    def error(lags: np.ndarray) -> float:
        miss = np.where(device.truth.faulty, np.nan, lags - true)
        return 100 * np.nanmedian(np.abs(miss - np.nanmedian(miss)) / true)

    began = time.perf_counter()
    board = calib.calibrate(device)
    between = time.perf_counter()
    lags = lags_by_moving_drives(device, board.chip_time)
    return [error(board.synapses.lag), error(lags), between - began, time.perf_counter() - between]


def rows() -> Iterator[Row]:
    """Yield the figures."""
    yield from commands()
    # The first chip of each process also loads the compiled code.
    errors, others, seconds, other_seconds = over_chips(both_probes, range(12))[2:].T
    yield figure("from spikes, by the multisine: error of c1/c0", errors, unit="%")
    yield figure("from spikes, by the crossbar's probe: error of c1/c0", others, unit="%")
    yield ratio("computing: the crossbar's probe / the multisine", other_seconds, seconds)

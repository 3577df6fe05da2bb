"""Noisy neurons, dead neurons, and Braindrop's delay task.

The oscillator task on 1,024 neurons, with unlimited drive and weights. The delay task is that of
A. Voelker's thesis (2019): order 3, 0.1 s, 3 Hz noise, a 20 ms filter, 100 taps of the window
against the ideal order-3 system. It runs on the `braindrop` preset with 384 neurons, tau 18 ms and
8-bit weights. That shows only spikes, and a third of its neurons are faulty.
The thesis measured 0.16 on a real Braindrop. The preset is still the easier chip: its drive is
unlimited, and each neuron has a synapse of its own, where Braindrop shares one among four.
"""

from collections.abc import Iterator

from benchmarks.harness import Row, errors, figure, ratio

DELAY_TASK = "delay,order=3,taps=100,frequency=3,smoothing=0.02,duration=4"


def rows() -> Iterator[Row]:
    """Yield the figures."""
    methods = ["nominal", "identified", "refined"]
    for option in ("soma_noise=0.3", "faults=0.333"):
        nominal, identified, refined = errors("oscillator", f"analog,{option}", methods)
        yield figure(f"`{option}`: identified", identified)
        yield figure(f"`{option}`: refined", refined)
        yield ratio(f"`{option}`: nominal / refined", nominal, refined, least=3)
    spec = "braindrop,neurons=384,tau=0.018,weight_bits=8"
    nominal, identified, refined = errors(DELAY_TASK, spec, methods)
    yield figure("order-3 delay on `braindrop`, nominal", nominal)
    yield figure("order-3 delay on `braindrop`, identified", identified)
    yield figure("order-3 delay on `braindrop`, refined", refined, most=0.08)

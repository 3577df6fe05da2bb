"""Noisy neurons, dead neurons, and Braindrop's delay task.

The oscillator task on 1,024 neurons. The delay task is that of A. Voelker's thesis (2019): order 3,
0.1 s, 3 Hz noise, a 20 ms filter, 100 taps of the window against the ideal order-3 system, on 384
neurons with tau 18 ms and a CV of 30%. The thesis measured 0.16 on a real Braindrop.
"""

from collections.abc import Iterator

from benchmarks.harness import Row, errors, figure

DELAY_TASK = "delay,order=3,taps=100,frequency=3,smoothing=0.02,duration=4"


def rows() -> Iterator[Row]:
    """Yield the figures."""
    for option in ("soma_noise=0.3", "faults=0.333"):
        methods = ["nominal", "identified", "refined"]
        nominal, identified, refined = errors("oscillator", f"analog,{option}", methods)
        yield figure(f"`{option}`: identified", identified)
        yield figure(f"`{option}`: refined", refined)
        yield figure(f"`{option}`: nominal / refined", nominal.mean() / refined.mean(), least=3)
    spec = "analog,neurons=384,tau=0.018,mismatch=0.3"
    nominal, refined = errors(DELAY_TASK, spec, ["nominal", "refined"])
    yield figure("order-3 delay, nominal", nominal)
    yield figure("order-3 delay, refined", refined, most=0.08)

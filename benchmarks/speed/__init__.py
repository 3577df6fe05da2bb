"""Speed and memory.

The two sides of a ratio take turns in one process with one BLAS thread, several times after a run
that compiles. The interval is over those turns.

**Calibrating.** The traces are 4,096 second-order synapses under the default stimulus, with noise
at 10% of the signal. The loop fits each with `least_squares` and `lfilter`, timed on 32 of them.
The stock network has the same weights, LIF neurons and one shared double-exponential synapse.

**Solving.** Nengo's side is the rates and `LstsqL2`, on as many populations, neurons, points and
targets as ours. Ours is `paper` for the oscillator, with k = 3 and without its checks. Without the
decomposition each neuron needs decoders of its own, which Nengo solves in one call.
The crossbar has 512 neurons, 6 bits and a fan-in of 256. Its solve is the whole `identified` one.
`nnls` gets one neuron's problem from that solve, with the ridge as further rows.

**Deploying** is of a Nengo oscillator, beside the same weights without their model. It includes the
emulator's own time. On a user's own inputs the run cannot be scored, so its error is estimated.

**Monte Carlo files** have step responses of 200 uneven samples, stacked as LTspice exports them or
side by side as Cadence does. Each is fitted into a new board.

**Large chips** each run once, in a process of their own, two at a time. Memory is its peak resident
size, with the emulator and the board file. The crossbar has 4 bits and a fan-in of 64.
The Nengo model is a 32-D circular convolution.
"""

from collections.abc import Iterator

from benchmarks.harness import Row
from benchmarks.speed import bench_files, calibrating, deploying, scale, solving


def rows() -> Iterator[Row]:
    """Yield the figures."""
    for part in (scale, calibrating, solving, deploying, bench_files):
        yield from part.rows()

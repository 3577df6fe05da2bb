"""Reading a crossbar for a trim, with the probe of its calibration."""

import numpy as np

from calib.base.arrays import Array
from calib.identify.crossbar.neurons import Neurons
from calib.identify.crossbar.runs import ProbeRun
from calib.probe.crossbar.moving_drives import plain_plan, play_round
from calib.probe.crossbar.ranging import Ranging
from calib.probe.session import Session

# A crossbar's calibration takes longer than a factorized chip's, so its probes can too.
_TIME_FACTOR = 1.6
# A crossbar has no nominal full scale, so its working range is this many of each neuron's own.
_WORKING_RANGE = 2.0


class CrossbarTrimProbe:
    """A `calib.probe.trim.gauge.TrimProbe` through the input lines."""

    def __init__(self, session: Session) -> None:
        self._session = session

    def find_ranges(self, top_rate: float | None) -> tuple[Neurons, Array, Array]:
        ranging = Ranging(self._session)
        return *ranging.guess(may_find_none=True), ranging.highest_rates

    def play(self, neurons: Neurons, seconds: float, rng: np.random.Generator) -> list[ProbeRun]:
        plan = plain_plan(self._session.info, int(rng.integers(64)))
        return play_round(self._session, neurons, _TIME_FACTOR * seconds, plan, rng)

    def directions(self, neurons: Neurons) -> Array:
        return np.ones(len(neurons.rest))

    def working_ranges(self, log_gains: Array) -> Array:
        return np.full(len(log_gains), _WORKING_RANGE)

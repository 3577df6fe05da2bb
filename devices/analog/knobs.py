"""The emulated chips' bias registers: coarse, curved, mismatched, and disturbing each other.

The model and its sizes are ours. They are chosen to be plausible, and are not measurements.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from devices.analog.somas import TrueSomas
from devices.arguments import check_settings
from devices.data_sheets import Knob

# What half of a knob's range does, at its default's slope, to the logarithms of the time constant
# and of the gain, and to the threshold in units of full scale.
_EFFECTS = {
    "tau": (-0.95, -0.3, 0.05),
    "gain": (0.05, 1.1, 0.0),
    "threshold": (0.03, 0.06, -2.6),
}
_STRENGTH_CV = 0.2
_CROSSTALK_CV = 0.5
# A knob's slope grows by this many factors of e over half of its range: the mean and deviation.
_CURVATURE = (0.5, 0.15)
# A threshold that is out of range lies this far out.
_FAR_THRESHOLDS = (1.2, 2.0)


class Turned(NamedTuple):
    """Factors (receptors, n) on time constants and gains, and (n,) added to the thresholds."""

    taus: Array
    gains: Array
    thresholds: Array


class Registers:
    """A threshold knob, and one for the time constant and the gain of each receptor.

    Parameters
    ----------
    receptors : their names; a factorized chip has one, None
    bits : of each knob; 0 for a chip without knobs
    group_size : the neurons that share a time constant's knob
    """

    def __init__(
        self,
        receptors: Sequence[str | None],
        n: int,
        bits: int,
        group_size: int,
        rng: np.random.Generator,
    ) -> None:
        self._n = n
        self._receptors = list(receptors)
        groups = tuple((np.arange(n) // group_size).tolist()) if group_size > 1 else None
        codes = (0, 2**bits - 1, 2**bits // 2)
        self.knobs: tuple[Knob, ...] = ()
        if bits:
            self.knobs = (
                *(
                    Knob(
                        f"{moves}_{name}" if name else moves,
                        moves,
                        *codes,
                        groups if moves == "tau" else None,
                        name,
                    )
                    for name in receptors
                    for moves in ("tau", "gain")
                ),
                Knob("threshold", "threshold", *codes),
            )
        self._codes = {knob.name: np.full(n, knob.default) for knob in self.knobs}
        self._curvatures = rng.normal(*_CURVATURE, (len(self.knobs), n))
        self._effects = []
        for knob in self.knobs:
            spreads = [_STRENGTH_CV if moves == knob.moves else _CROSSTALK_CV for moves in _EFFECTS]
            self._effects.append(_EFFECTS[knob.moves] * rng.lognormal(0, spreads, (n, 3)))

    def set(self, settings: Mapping[str, Array]) -> Turned:
        """Take new codes for some knobs, and return what all knobs now do."""
        self._codes |= check_settings(self.knobs, self._n, settings)
        log_taus, log_gains = np.zeros((2, len(self._receptors), self._n))
        thresholds = np.zeros(self._n)
        for knob, curvature, effects in zip(self.knobs, self._curvatures, self._effects):
            position = (self._codes[knob.name] - knob.default) / knob.default
            on_tau, on_gain, on_threshold = effects.T * np.expm1(curvature * position) / curvature
            rows = slice(None) if knob.receptor is None else self._receptors.index(knob.receptor)
            log_taus[rows] += on_tau
            log_gains[rows] += on_gain
            thresholds += on_threshold
        return Turned(np.exp(log_taus), np.exp(log_gains), thresholds)


def with_higher_thresholds(somas: TrueSomas, shifts: Array) -> TrueSomas:
    """Return the somas with `shifts`, (n,), added to their thresholds."""
    return replace(somas, bias=somas.bias - somas.gain * shifts, threshold=somas.threshold + shifts)


def with_far_thresholds(somas: TrueSomas, share: float, rng: np.random.Generator) -> TrueSomas:
    """Put a share of the thresholds out of range, on either side."""
    n = len(somas.gain)
    far = rng.choice([-1, 1], n) * rng.uniform(*_FAR_THRESHOLDS, n)
    return with_higher_thresholds(
        somas, np.where(rng.permutation(n) < share * n, far - somas.threshold, 0)
    )

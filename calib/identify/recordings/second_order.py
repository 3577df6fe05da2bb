"""Telling a linear response that is no lowpass from a nonlinear one.

Any two poles, real or complex, are fitted with any two zeros and a delay.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from calib.base.arrays import Array
from calib.identify.recordings.exact_response import unit_response
from calib.identify.recordings.waveform import Waveform

# The search starts from the best of these damping ratios, at each of so many time scales.
_DAMPINGS = (0.1, 0.4, 1.5, 5.0)
_TIME_SCALES = 24
_DAMPING_LIMITS = (1e-3, 100.0)
# Below this damping ratio, the frequency response has a peak.
_RINGS = 0.7
# A step response has a transient if it peaks at so many times its final value.
_OVERSHOOT = 1.2
# A mode below this share of the other is one that the response does not need.
_LEAST_MODE = 0.1


class SecondOrder(NamedTuple):
    """`tau` is that of its slowest mode of any size, and is complex if it rings.

    Its `step_response` is sampled over the record's length.
    """

    tau: complex
    damping: float
    step_response: Array
    residual: Array

    @property
    def status(self) -> str:
        """The status that it shows, if any. Saturation could mimic all but these shapes."""
        if self.damping < _RINGS:
            return "ringing"
        overshoots = np.abs(self.step_response).max() > _OVERSHOOT * abs(self.step_response[-1])
        return "unmodelled" if overshoots else ""


def fit_second_order(data: Waveform) -> SecondOrder:
    """Return the best such model. Only the poles and the delay are searched."""
    scale, elapsed = np.ptp(data.values), data.times - data.times[0]
    since_step = np.geomspace(data.step, data.span)

    def project(x: Array) -> SecondOrder:
        """`x` has the logarithms of the time scale and the damping, and the delay, in steps."""
        damping, delay = np.exp(x[1]), x[2] * data.step
        taus = (
            np.exp(x[0]) * data.step * (damping + np.array([1, -1]) * np.sqrt(damping**2 - 1 + 0j))
        )
        modes = [unit_response(data.reading, data.times, tau, delay) for tau in taus[:, None]]
        modes += [np.exp(-elapsed / tau) for tau in taus if data.has_initial_state]
        # Two conjugate modes span the same as their real and imaginary parts.
        levels = data.reading.at(data.times - delay)
        terms = np.column_stack([levels, np.ones(len(levels)), *(m.real + m.imag for m in modes)])
        sizes = np.abs(terms).max(0) + 1e-300
        linear = np.linalg.lstsq(terms / sizes, data.values)[0] / sizes
        rises = 1 - np.exp(-np.outer(since_step, 1 / taus))
        step_response = linear[0] + (rises.real + rises.imag) @ linear[2:4]
        sizes = np.ptp(rises.real + rises.imag, axis=0) * np.abs(linear[2:4])
        tau = taus[np.argmax(sizes > _LEAST_MODE * sizes.max())]
        return SecondOrder(tau, damping, step_response, data.values - terms @ linear)

    longest = data.span / data.step
    scales = np.linspace(0, np.log(longest), _TIME_SCALES)
    starts = np.array(list(product(scales, np.log(_DAMPINGS), [0.0])))
    found = least_squares(
        lambda x: project(x).residual / scale,
        min(starts, key=lambda x: np.sum(project(x).residual ** 2)),
        bounds=np.array([(-3, np.log(longest) + 3), np.log(_DAMPING_LIMITS), (-1, longest)]).T,
        max_nfev=40,
    )
    return project(found.x)

"""Fitted synapses."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.base.arrays import Array
from calib.base.text import seconds, tally
from calib.theory import series
from calib.theory.synapse import (
    delayed_coefficients,
    sampled_coefficients,
    stepped_lags,
    stepped_response,
)

MAX_ORDER = 4
STATUS_MEANINGS = {
    "dead": "no response, or a rate that does not follow the drive",
    "noisy": "the gain or c1/c0 is too uncertain",
    "saturated": "the readout clips",
    "nonlinear": "no linear model explains the response",
    "ringing": "the response is linear, but has complex poles",
    "unmodelled": "the response is linear, but has a zero or is no lowpass",
    "undersampled": "the time constant is below the sample step",
    "fast": "the receptor passes single spikes, so weights use a slower one of its sign",
    "unsettled": "the response outlasts the measurement",
    "untuned": "no tuning curve was given for it",
    "unseparated": "the voltage does not tell the membrane from the synapse",
}


@dataclass(frozen=True, eq=False)
class Synapses:
    """Fitted synapses, each gain * exp(-delay s) / polynomial(s). Times are in seconds.

    Attributes
    ----------
    ids : (n,) the hardware's name for each, as text
    status : (n,) "ok", or the reason why the fit must not be used
    order : (n,) the number of poles, k_i; 0 where there is no fit
    gain, delay : (n,), NaN where there is no fit
    polynomial : (n, 5), starting with 1
    coefficient_errors : (n, 5) standard errors of `coefficients`
    gain_error, lag_error : (n,) standard errors of `gain` and `lag`
    misfit : (n,) error beyond noise, as a share of the response
    receptor : (n,) only on a crossbar, which has a row for each receptor and neuron: its name
    """

    ids: Array
    status: Array
    order: Array
    gain: Array
    delay: Array
    polynomial: Array
    coefficient_errors: Array
    gain_error: Array
    lag_error: Array
    misfit: Array
    receptor: Array | None = None

    def summary(self) -> dict[str, str]:
        """Return their statuses, and the lags of those that are good."""
        facts = {"synapses": tally(self.counts())}
        if self.ok.any():
            lags = self.lag[self.ok]
            facts["c1/c0"] = f"{seconds(lags.mean(), 3)} ± {seconds(lags.std(), 2)}"
        return facts

    def __repr__(self) -> str:
        return f"<Synapses {'; '.join(self.summary().values())}>"

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def ok(self) -> Array:
        """(n,) True where the fit can be used."""
        return self.status == "ok"

    @property
    def lag(self) -> Array:
        """(n,) c_1 / c_0: the sum of the time constants and the delay."""
        return self.polynomial[:, 1] + self.delay

    @cached_property
    def time_constants(self) -> Array:
        """(n, 4) slowest first, padded with zeros. A ringing pair shows its real parts."""
        return series.to_time_constants(self.polynomial).real + 0.0  # Turns -0.0 into 0.0.

    @cached_property
    def coefficients(self) -> Array:
        """(n, 5) c_ij in powers of seconds, with the delay folded in; zero past k_i."""
        full = delayed_coefficients(self.polynomial, self.delay, MAX_ORDER) / self.gain[:, None]
        return np.where(np.arange(MAX_ORDER + 1) <= self.order[:, None], full, 0)

    def slowed(self, factors: Array) -> "Synapses":
        """Return the synapses with all their time constants multiplied by `factors`, (n,)."""
        powers = factors[:, None] ** np.arange(MAX_ORDER + 1)
        return replace(self, polynomial=self.polynomial * powers)

    def response(self, hertz: Array, dt: float) -> Array:
        """Return (n, frequencies): the response as a device that steps by `dt` shows it."""
        taus = series.to_time_constants(self.polynomial)
        lags = np.where(taus != 0, stepped_lags(taus, dt) - dt, 0)
        # Stepping changes the lag of the fast poles, and the delay makes up the difference.
        delay = self.delay - (lags - taus)[:, 1:].sum(1).real
        polynomials = series.from_time_constants(lags)
        return self.gain[:, None] * stepped_response(polynomials, delay, hertz, dt)

    def loop_coefficients(self, order: int, dt: float, step: float) -> Array:
        """Return (n, order + 1): c_ij / c_i0 as spikes meet them on their way round the loop.

        They are in powers of s or, if `step` is not 0, of (z - 1) / step.
        """
        if step:
            taus = series.to_time_constants(self.polynomial)
            return sampled_coefficients(taus, self.delay, step, order)
        # A spike is delivered over the step after it, which on average is half a step of delay.
        return delayed_coefficients(self.polynomial, self.delay + dt / 2, order)

    def counts(self) -> dict[str, int]:
        """Return how many synapses have each status, the most common first."""
        names, counts = np.unique(self.status, return_counts=True)
        return {str(names[i]): int(counts[i]) for i in np.argsort(-counts, kind="stable")}

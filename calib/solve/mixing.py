"""The per-neuron half of the weights: c_ij times the encoder."""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array, batches, take
from calib.base.errors import InputError
from calib.identify.calibration import Calibration
from calib.identify.synapses import MAX_ORDER, Synapses
from calib.solve.correction import Correction
from calib.solve.layout import Layout
from calib.systems.base import System
from calib.systems.delayed_loop import DelayedLoop
from calib.theory import series
from calib.theory.synapse import delayed_coefficients, sampled_coefficients

# A term of the synapse's series is kept while it exceeds this share of the drive at the system's
# speed.
_NEGLIGIBLE = 5e-4
# Beyond this many radians a step, derivatives no longer stand in for differences.
_FAST = 0.05


@dataclass(frozen=True)
class Basis:
    """What the channels hold: block j is derivative j of the represented values, times unit^j.

    Attributes
    ----------
    order : the paper's k
    step : 0 for derivatives; else dt, for forward differences (z - 1) / dt
    unit : a time, in seconds, that keeps all channels of a similar size
    delay : the part of each synapse's delay that the system's own mapping already allows for
    """

    order: int
    step: float
    unit: float
    delay: float = 0.0

    @property
    def sizes(self) -> Array:
        """(order + 1,) the factor on each block."""
        return self.unit ** np.arange(self.order + 1)


def loop_step(calibration: Calibration) -> float:
    """Return the time step of the chip's loop; bench recordings do not tell it."""
    return 0.0 if calibration.readout == "bench" else calibration.info.dt


def loop_coefficients(synapses: Synapses, dt: float, basis: Basis) -> Array:
    """Return (n, order + 1): c_ij / c_i0 as spikes meet them on their way round the loop."""
    delay = synapses.delay - basis.delay
    if basis.step:
        taus = series.to_time_constants(synapses.polynomial)
        return sampled_coefficients(taus, delay, basis.step, basis.order)
    # A spike is delivered over the step after it, which on average is half a step of delay.
    return delayed_coefficients(synapses.polynomial, delay + dt / 2, basis.order)


def choose_basis(calibration: Calibration, usable: Array, system: System) -> Basis:
    """Return a basis with a block for every fitted pole, and for as much delay as matters."""
    if isinstance(system, DelayedLoop):
        return Basis(1, 0.0, system.synapse.tau, system.synapse.delay)
    synapses, dt = take(calibration.synapses, usable), loop_step(calibration)
    system.require_step(dt or system.dt or 0)
    step = system.dt or (dt if calibration.info.digital or system.bandwidth * dt > _FAST else 0.0)
    sample = take(synapses, slice(None, None, 1 + len(synapses) // 256))
    typical = np.median(np.abs(loop_coefficients(sample, dt, Basis(MAX_ORDER, step, 1))), 0)
    terms = typical * system.bandwidth ** np.arange(MAX_ORDER + 1)
    needed = np.flatnonzero(terms > _NEGLIGIBLE * terms.max()).max()
    return Basis(int(max(needed, synapses.order.max(), 1)), step, float(typical[1]))


def for_long_delay(system: System, calibration: Calibration) -> System:
    """Restate `system` by Lambert W for the board's typical lowpass; all else counts as delay."""
    synapses = take(calibration.synapses, calibration.synapses.ok)
    tau = float(np.median(synapses.time_constants[:, 0]))
    delay = (
        float(np.median(synapses.lag - synapses.time_constants[:, 0])) + loop_step(calibration) / 2
    )
    if delay < 1e-3 * tau:
        raise InputError(f'board "{calibration.info.board_id}" has no delay for Lambert W to use.')
    return DelayedLoop(system, tau, delay)


def mixing_matrix(
    calibration: Calibration, layout: Layout, basis: Basis, correction: Correction | None
) -> Array:
    """Return (n, (order + 1) D): each neuron's c_ij times its encoder."""
    order, used = basis.order, layout.population >= 0
    coefficients = loop_coefficients(calibration.synapses, loop_step(calibration), basis)
    if correction is not None:
        # What a population adds is in series with each of its synapses.
        added = correction.gain[:, None] * series.from_time_constants(correction.lead[:, None])
        inverse = series.reciprocal(added, order)[layout.population]
        coefficients = series.multiply(coefficients, inverse, order)
    blocks = np.where(used[:, None], coefficients * layout.scale[:, None], 0) / basis.sizes
    return (blocks[:, :, None] * layout.encoders[:, None, :]).reshape(len(used), -1)


def peak_drives(mixing: Array, channels: Array) -> Array:
    """Return (n,), each neuron's largest drive over `channels`, (steps, m)."""
    extremes = np.concatenate([channels.argmax(0), channels.argmin(0)])
    rows = np.vstack([channels[:: 1 + len(channels) // 256], channels[extremes]])
    return np.concatenate([np.abs(part @ rows.T).max(1) for part in batches(mixing, 4096)])

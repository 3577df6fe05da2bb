"""What the channels hold, and each synapse's coefficients in those terms."""

from dataclasses import dataclass, replace

import numpy as np

from calib.base.arrays import Array, take, thinning
from calib.base.errors import InputError
from calib.model.calibration import Calibration
from calib.model.synapses import MAX_ORDER, Synapses
from calib.systems.base import System
from calib.systems.delayed_loop import DelayedLoop

# At the system's bandwidth, a term of the synapse's series is kept above this share of the largest.
_NEGLIGIBLE = 5e-4
# The lowpass on the inputs' derivatives is at least this share of the lag, if that leaves it within
# this many radians at the system's bandwidth.
_DERIVATIVE_LOWPASS_LAGS = 1 / 30
_DERIVATIVE_LOWPASS_RADIANS = 0.05
# Beyond this many radians a step, derivatives no longer stand in for differences.
_MAX_RADIANS_PER_STEP = 0.05
# Typical values over a chip are taken from about this many synapses.
_SAMPLE = 256


@dataclass(frozen=True)
class ChannelBasis:
    """Block j of the channels is derivative j of the represented values, times `block_scales[j]`.

    Attributes
    ----------
    order : the paper's k
    step : 0 for derivatives; else dt, for forward differences (z - 1) / dt
    time_unit : the typical lag, in seconds
    delay : the part of each synapse's delay that the system's own mapping, or the neurons' lead,
        makes up for
    scales : the factor on each block; by default the powers of `time_unit`
    derivative_lowpass : the time constant that each derivative of an input passes, in seconds
    """

    order: int
    step: float
    time_unit: float
    delay: float = 0.0
    scales: tuple[float, ...] = ()
    derivative_lowpass: float = 0.0

    @property
    def block_scales(self) -> Array:
        """(order + 1,) the factor on each block."""
        return np.array(self.scales) if self.scales else self.time_unit ** np.arange(self.order + 1)


def loop_step(calibration: Calibration) -> float:
    """Return the time step of the chip's loop; bench recordings do not tell it."""
    return calibration.info.dt if calibration.traits.from_driver else 0.0


def loop_coefficients(synapses: Synapses, dt: float, basis: ChannelBasis) -> Array:
    """Return (n, order + 1): each synapse's coefficients for the blocks of `basis`."""
    remaining = replace(synapses, delay=synapses.delay - basis.delay)
    return remaining.loop_coefficients(basis.order, dt, basis.step)


def sampled_loop_coefficients(calibration: Calibration, basis: ChannelBasis) -> Array:
    """Return `loop_coefficients` for a sample of the usable synapses."""
    usable = np.flatnonzero(calibration.synapses.ok)
    sample = take(calibration.synapses, usable[thinning(len(usable), _SAMPLE)])
    return loop_coefficients(sample, loop_step(calibration), basis)


def choose_basis(
    calibration: Calibration, system: System, max_order: int = MAX_ORDER
) -> ChannelBasis:
    """Return a basis with a block for every fitted pole, and for as much delay as matters."""
    if isinstance(system, DelayedLoop):
        return ChannelBasis(1, 0.0, system.synapse.tau, system.synapse.delay)
    dt = loop_step(calibration)
    system.require_step(dt or system.dt or 0)
    needs_differences = calibration.info.digital or system.bandwidth * dt > _MAX_RADIANS_PER_STEP
    step = system.dt or (dt if needs_differences else 0.0)
    coefficients = sampled_loop_coefficients(calibration, ChannelBasis(MAX_ORDER, step, 1))
    typical = np.median(np.abs(coefficients), 0)
    terms = typical * system.bandwidth ** np.arange(MAX_ORDER + 1)
    significant = np.flatnonzero(terms > _NEGLIGIBLE * terms.max()).max()
    fitted = calibration.synapses.order[calibration.synapses.ok].max()
    order = int(np.clip(max(significant, fitted), 1, max_order))
    lag = float(typical[1])
    # Scaled by the typical coefficients, a channel holds about the drive that it gives.
    least = lag * (1e-3 * lag) ** np.arange(order)
    scales = (1.0, *np.maximum(typical[1 : order + 1], least).tolist())
    # A jump in an input then gives an impulse no higher than the jump's own drive.
    smoothing = max(typical[2] / lag, _DERIVATIVE_LOWPASS_LAGS * lag)
    smoothing = min(smoothing, _DERIVATIVE_LOWPASS_RADIANS / system.bandwidth)
    return ChannelBasis(order, step, lag, scales=scales, derivative_lowpass=float(smoothing))


def for_long_delay(system: System, calibration: Calibration) -> System:
    """Restate `system` by Lambert W for the board's typical lowpass; all else counts as delay."""
    synapses = take(calibration.synapses, calibration.synapses.ok)
    slowest = synapses.time_constants[:, 0]
    tau = float(np.median(slowest))
    delay = float(np.median(synapses.lag - slowest)) + loop_step(calibration) / 2
    if delay < 1e-3 * tau:
        raise InputError(f'board "{calibration.info.board_id}" has no delay for Lambert W to use.')
    return DelayedLoop(system, tau, delay)

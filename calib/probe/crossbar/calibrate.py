"""A whole calibration of a crossbar."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.base.progress import stage, warn
from calib.base.threads import one_blas_thread
from calib.identify.calibration import Calibration
from calib.identify.crossbar.changes import quick_fit
from calib.identify.crossbar.neurons import LOW_CURRENT, LOW_SHARE, TOP_CURRENT, Neurons
from calib.identify.crossbar.receptor_fits import Estimate, Fitter, Shared
from calib.identify.readouts import SPIKES
from calib.probe.crossbar.moving_drives import binned, play_round, time_unit
from calib.probe.crossbar.ranging import Ranging
from calib.probe.session import Session
from devices.contract import DeviceInfo, limits_of

# At unit effort the probe lasts this many time constants, but gathers at least so many spikes at
# the top rate. With more than two receptors it takes longer.
_TAUS = 560
_SPIKES = 6000
# The shares of that time: a pilot, which corrects the ranging, and then rounds through other lines.
_PILOT_SHARE = 0.2
_ROUNDS = 4
# A drift check takes this share.
_QUICK_SHARE = 0.15
_QUICK_SEED = 0xD21F
# The test of compression takes this share, and adds so much of the swing to the drive.
_LOADED_SHARE = 0.08
_LOAD = 0.5
_NOTABLE_COMPRESSION = 0.03


def probe_seconds(info: DeviceInfo, top_rate: float) -> float:
    """Return the chip time of the moving drives, at unit effort."""
    more = max(len(info.nominal_taus) / 2, 1) ** 0.4
    return more * max(_TAUS * info.nominal_tau, _SPIKES / top_rate)


def pilot(session: Session, share: float, rng: np.random.Generator) -> tuple[Neurons, float]:
    """Return the neurons after ranging and a short probe, and their typical top rate."""
    with stage("Ranging"):
        guess, top = Ranging(session).guess()
    info = session.info
    top_rate = float(np.median(top[guess.gains.any(1)]))
    with stage("Probing receptors"):
        runs = play_round(session, guess, share * probe_seconds(info, top_rate), 0, rng)
    fitter = Fitter(binned(runs, info, top_rate), guess, info, time_unit(info, top_rate))
    return in_range(fitter.estimate(Shared.none(info)).neurons, top), top_rate


def in_range(neurons: Neurons, top: Array) -> Neurons:
    """Return the neurons with their currents scaled so that they work up to the rates `top`."""
    top = np.minimum(top, neurons.curves.max(1))
    ones = np.ones(len(top))
    scaled = neurons.scaled_to((LOW_SHARE * top, top), (LOW_CURRENT * ones, TOP_CURRENT * ones))
    return replace(scaled, curves=np.maximum(scaled.curves, 0) + 1e-6 * top.max())


@one_blas_thread()
def measure_all(session: Session, effort: float, rng: np.random.Generator) -> Calibration:
    """Return every receptor's synapses, and the neurons' curves and responses in time."""
    neurons, top_rate = pilot(session, _PILOT_SHARE * max(effort, 0.5), rng)
    info = session.info
    seconds = effort * (1 - _PILOT_SHARE) * probe_seconds(info, top_rate) / _ROUNDS
    with stage("Probing receptors"):
        runs = [
            run
            for turn in range(_ROUNDS)
            for run in play_round(session, neurons, seconds, turn + 1, rng)
        ]
    fitter = Fitter(binned(runs, info, top_rate), neurons, info, time_unit(info, top_rate))
    synapses, tuning, scatter = fitter.identify(session.ids)
    found = Calibration(
        info,
        SPIKES.name,
        synapses,
        tuning,
        lost_share=session.lost_share,
        connection_scatter=scatter,
    )
    return _with_quick_fit(session, found)


def repeat_quickly(session: Session, calibration: Calibration, load: float = 0.0) -> Estimate:
    """Probe a calibration's neurons briefly, the same way each time, and fit what has moved."""
    neurons, info = Neurons.of(calibration), session.info
    top_rate = float(
        np.median(neurons.tuning.at(np.full(info.n_neurons, TOP_CURRENT))[neurons.gains.any(1)])
    )
    with stage("Probing briefly"):
        seconds = (_LOADED_SHARE if load else _QUICK_SHARE) * probe_seconds(info, top_rate)
        runs = play_round(session, neurons, seconds, 0, np.random.default_rng(_QUICK_SEED), load)
    fitter = Fitter(
        binned(runs, info, top_rate), neurons, info, time_unit(info, top_rate), knows_curves=True
    )
    return fitter.estimate(Shared.none(info))


def _with_quick_fit(session: Session, calibration: Calibration) -> Calibration:
    """Return the calibration with the short probe that a drift check will compare its own with."""
    assert calibration.tuning is not None
    if not calibration.synapses.ok.any():
        return calibration
    found = quick_fit(repeat_quickly(session, calibration))
    tuning = replace(calibration.tuning, quick_fit=found)
    return replace(
        calibration, tuning=tuning, compression=_compression(session, calibration, found)
    )


def _compression(session: Session, calibration: Calibration, unloaded: Array) -> float:
    """Return the share of its gain that a receptor loses under more current; 0 if it is small.

    In a network, excitation and inhibition are both
    large and mostly cancel, so this is tested in the same way.
    """
    signs = {receptor.sign for receptor in limits_of(session.info).receptors}
    if not {1, -1} <= signs:
        return 0.0
    shifts = (quick_fit(repeat_quickly(session, calibration, _LOAD)) - unloaded)[:, :-1]
    by_receptor = np.ma.median(np.ma.masked_invalid(np.hsplit(shifts, 2)[1]), 0).filled(0)
    lost = float(-np.expm1(by_receptor.min()))
    if lost < _NOTABLE_COMPRESSION:
        return 0.0
    warn(
        f'the synapses of board "{session.info.board_id}" compress: they lose {lost:.0%} of their '
        "gain under load. Weights take them to be linear, so refine those with the device."
    )
    return lost

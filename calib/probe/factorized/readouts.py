"""The ways of measuring a chip, behind one interface."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from calib.base.errors import InputError, require_choice
from calib.base.progress import warn
from calib.model.calibration import Calibration
from calib.model.measurements import Evidence, Spectrum
from calib.model.readouts import CURRENT, SPIKES, VOLTAGE, ReadoutTraits
from calib.model.synapses import Synapses
from calib.model.tuning import Tuning, is_flat
from calib.probe.factorized.currents import (
    FITTED_PERIOD,
    FITTED_REPEATS,
    HELD_OUT_PERIOD,
    CurrentProbe,
    probe_currents,
    read_currents,
    tune_known_synapses,
)
from calib.probe.factorized.lags import Lags
from calib.probe.factorized.somas import SomaProbe, SpikeProbe, VoltageProbe
from calib.probe.factorized.stimulus import design_stimulus
from calib.probe.factorized.survey import survey
from calib.probe.session import Session
from devices.data_sheets import DeviceInfo


@dataclass(frozen=True, eq=False)
class Measurement:
    """What a readout found. `traits` are those of the readout that was used in the end."""

    traits: ReadoutTraits
    synapses: Synapses
    tuning: Tuning
    evidence: Evidence


class Readout(Protocol):
    """A way of measuring the synapses and tuning curves of an open device."""

    traits: ReadoutTraits

    def is_offered(self, info: DeviceInfo) -> bool:
        """Return whether a device with this data sheet can be read so."""

    def measure(
        self, session: Session, stimulus: str, effort: float, rng: np.random.Generator
    ) -> Measurement:
        """Measure a chip of which only the data sheet is known."""

    def read_again(
        self, session: Session, known: Calibration, brief: bool, rng: np.random.Generator
    ) -> Spectrum:
        """Probe the synapses of a chip whose calibration says what stimulus suits it."""


class CurrentReadout:
    """Reads the synapses' own currents, and then sweeps the somas behind them."""

    traits = CURRENT

    def is_offered(self, info: DeviceInfo) -> bool:
        return "current" in info.signals

    def measure(
        self, session: Session, stimulus: str, effort: float, rng: np.random.Generator
    ) -> Measurement:
        synapses, evidence = probe_currents(session, stimulus, effort, rng)
        tuning = tune_known_synapses(session, synapses, effort)
        return Measurement(self.traits, synapses, tuning, evidence)

    def read_again(
        self, session: Session, known: Calibration, brief: bool, rng: np.random.Generator
    ) -> Spectrum:
        assert known.evidence is not None
        probe = CurrentProbe(Lags.of(known.synapses), ternary=session.info.drive_step is not None)
        # The level is a little lower than before, since gains may have grown.
        if brief:
            plan = probe.plan(HELD_OUT_PERIOD, 2)
            level = 0.7 * known.evidence.fitted.level
        else:
            plan = probe.plan(FITTED_PERIOD, FITTED_REPEATS)
            level = 0.9 * known.evidence.fitted.level
        stimulus = design_stimulus(plan, session.info.dt, rng)
        return read_currents(session, stimulus, np.arange(len(level)), level)


class SpikeReadout:
    """Finds where each neuron fires, and then reads its synapse from its spikes."""

    traits = SPIKES
    _probe: type[SomaProbe] = SpikeProbe

    def is_offered(self, info: DeviceInfo) -> bool:
        return True

    def measure(
        self, session: Session, stimulus: str, effort: float, rng: np.random.Generator
    ) -> Measurement:
        if stimulus != "multisine":
            raise InputError(
                f"a {self.traits.name} readout works only with the multisine stimulus."
            )
        tuning, lags = survey(session, effort)
        return self._identify(session, tuning, lags, effort, rng)

    def _identify(
        self, session: Session, tuning: Tuning, lags: Lags, effort: float, rng: np.random.Generator
    ) -> Measurement:
        synapses, evidence = self._probe(session, tuning, lags).identify(effort, rng)
        return Measurement(self.traits, synapses, tuning, evidence)

    def read_again(
        self, session: Session, known: Calibration, brief: bool, rng: np.random.Generator
    ) -> Spectrum:
        assert known.tuning is not None
        probe = self._probe(session, known.tuning, Lags.of(known.synapses))
        return probe.read(probe.stimulus(0.3 if brief else 1, 2, rng))


class VoltageReadout(SpikeReadout):
    """The same, from the membrane voltage. Where that fails, it may fall back to spikes."""

    traits = VOLTAGE
    _probe = VoltageProbe

    def __init__(self, may_fall_back: bool) -> None:
        self._may_fall_back = may_fall_back

    def is_offered(self, info: DeviceInfo) -> bool:
        return "voltage" in info.signals

    def _identify(
        self, session: Session, tuning: Tuning, lags: Lags, effort: float, rng: np.random.Generator
    ) -> Measurement:
        found = super()._identify(session, tuning, lags, effort, rng)
        # Silent neurons never reset, so the readout is judged by the others.
        n_silent = is_flat(tuning).sum()
        n_failed = (~found.evidence.fitted.separated).sum() - n_silent
        if n_failed <= (len(found.synapses) - n_silent) / 2:
            return found
        problem = (
            f'the voltage of board "{session.info.board_id}" shows too few resets, '
            "or too few samples between them, to tell the membrane from the synapse"
        )
        if not self._may_fall_back:
            warn(f"{problem}; calibrate with --readout spikes.")
            return found
        warn(f"{problem}; its spikes were used instead.")
        return SpikeReadout()._identify(session, tuning, lags, effort, rng)


def _offered(info: DeviceInfo, may_fall_back: bool = False) -> dict[str, Readout]:
    """Return the readouts that a device has, by name, the most telling first."""
    every: tuple[Readout, ...] = (CurrentReadout(), VoltageReadout(may_fall_back), SpikeReadout())
    return {readout.traits.name: readout for readout in every if readout.is_offered(info)}


def choose_readout(info: DeviceInfo, name: str | None) -> Readout:
    """Return the readout asked for, or else the most telling one that the device has."""
    offered = _offered(info, may_fall_back=name is None)
    if name is None:
        return next(iter(offered.values()))
    require_choice(f'the readout of board "{info.board_id}"', name, offered)
    return offered[name]


def readout_like(stored: Calibration, info: DeviceInfo) -> Readout:
    """Return a readout whose results can be compared with those in `stored`."""
    offered = _offered(info)
    if stored.readout in offered:
        return offered[stored.readout]
    if stored.traits.through_soma:
        return SpikeReadout()
    raise InputError(
        "the calibration read currents, which this device does not show; calibrate it again."
    )

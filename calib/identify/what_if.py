"""The calibration that a chip would have if all its neurons were changed alike."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.identify.crossbar.terms import too_fast
from calib.model import nonlinearity
from calib.model.adaptation import Adaptation
from calib.model.calibration import Calibration
from calib.model.tuning import Tuning


class Change(NamedTuple):
    """What other settings do to every neuron.

    Attributes
    ----------
    taus, gains : (receptors,) factors. A gain is that of the synapse and the soma together.
    soma_gain : the part of those gains that is the soma's. The synapses then need less current.
    adaptation_gain : the part of `soma_gain` that comes from less adaptation
    rest : added to a crossbar neuron's current at rest
    """

    taus: Array | float = 1.0
    gains: Array | float = 1.0
    soma_gain: float = 1.0
    adaptation_gain: float = 1.0
    rest: float = 0.0


def what_if(calibration: Calibration, change: Change) -> Calibration:
    """Return the calibration after a change, to solve on and never to deploy.

    On a crossbar, a synapse that fitted poorly is taken to be sound, since a poor operating point
    is itself a cause of that. Its dynamic responses hold only where they were measured, and go.
    """
    info, synapses, tuning = calibration.info, calibration.synapses, calibration.tuning
    assert tuning is not None
    n, count = info.n_neurons, len(info.nominal_taus)
    info = info.with_taus(info.nominal_taus * change.taus)
    taus, gains = (np.repeat(np.broadcast_to(x, count), n) for x in (change.taus, change.gains))
    synapses = replace(
        synapses.slowed(taus),
        lag_error=synapses.lag_error * taus,
        gain=synapses.gain * gains,
        gain_error=synapses.gain_error * gains,
    )
    changed = replace(calibration, info=info, synapses=synapses)
    if tuning.rest is None:  # The curves are against the drive, and so hold the gains.
        return replace(changed, tuning=tuning.behind_gains(gains))

    is_used = (synapses.order > 0) & ~np.repeat(too_fast(info), n)
    terms = calibration.nonlinearity
    if terms is not None:
        terms = replace(terms, terms=terms.terms.copy())
        for parameter in (x for term in nonlinearity.TERMS for x in term.parameters):
            terms.terms[..., parameter.place] *= change.soma_gain**parameter.power
    return replace(
        changed,
        synapses=replace(synapses, status=np.where(is_used, "ok", "left out")),
        tuning=replace(
            tuning.static,
            rest=tuning.rest + change.rest,
            adaptation=_adaptation(tuning, change.adaptation_gain),
        ),
        nonlinearity=terms,
    )


def _adaptation(tuning: Tuning, gain: float) -> Adaptation | None:
    """A neuron's steady gain is in step with the share that adaptation leaves."""
    before = np.median(tuning.adapted_shares)
    after = 1 - (1 - before) * max(gain, 1)
    if tuning.adaptation is None or after <= 0:
        return None
    return replace(tuning.adaptation, currents=tuning.adaptation.currents * after / before)

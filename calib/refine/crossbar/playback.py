"""Running weights on a crossbar: channels to input spikes, after the chip has settled."""

import numpy as np

from calib.base.arrays import Array
from calib.identify.ids import rows_for
from calib.probe.session import Session
from calib.solve.crossbar.wiring import Wiring
from devices.contract import Spikes
from devices.input_lines import regular_spikes


def connections(wiring: Wiring, ids: Array, session: Session) -> tuple[Array, Array]:
    """Return the weights in the device's order of neurons, and the wiring's row for each neuron."""
    wiring.require_within(session.info)
    rows = rows_for(session.ids, ids, "the weights file")
    return wiring.matrix(session.info, np.argsort(rows)), rows


def play_channels(wiring: Wiring, ids: Array, session: Session, channels: Array) -> Spikes:
    """Return the spikes for `channels`, (steps, m), with neurons numbered as in the wiring.

    The chip first settles. Those steps are left out, so the spikes' steps are those of `channels`.
    """
    info = session.info
    matrix, rows = connections(wiring, ids, session)
    rates = wiring.host_inputs(channels, info, info.dt)
    spikes = session.play(
        matrix, regular_spikes(rates, np.arange(rates.shape[1]), info), len(rates)
    )
    settling = len(rates) - len(channels)
    kept = spikes.steps >= settling
    return Spikes(spikes.steps[kept] - settling, rows[spikes.neurons[kept]])

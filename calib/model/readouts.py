"""What each way of reading a synapse can show. `calib.probe` does the reading."""

from dataclasses import dataclass

from calib.base.errors import require_choice
from calib.model.synapses import MAX_ORDER


@dataclass(frozen=True)
class ReadoutTraits:
    """What the rest of the pipeline needs to know of a readout.

    Attributes
    ----------
    name : as users and files give it
    through_soma : the soma's gain, lead and distortion are part of what was read
    from_driver : the board's id and time step are known, which recordings do not tell
    max_order : the most poles that it can show
    tolerance : the misfit, as a share of the response, beyond which a synapse is "nonlinear"
    max_error : the relative standard error of gain or lag beyond which it is "noisy"
    """

    name: str
    through_soma: bool = False
    from_driver: bool = True
    max_order: int = MAX_ORDER
    tolerance: float = 0.025
    max_error: float = 0.1


CURRENT = ReadoutTraits("current")
VOLTAGE = ReadoutTraits("voltage", through_soma=True, max_order=2, tolerance=0.15, max_error=0.2)
SPIKES = ReadoutTraits("spikes", through_soma=True, max_order=1, tolerance=0.15, max_error=0.2)
BENCH = ReadoutTraits("bench", from_driver=False, tolerance=0.03)

_BY_NAME = {traits.name: traits for traits in (CURRENT, VOLTAGE, SPIKES, BENCH)}


def traits_of(readout: str) -> ReadoutTraits:
    """Return the traits of the readout with this name."""
    require_choice("the readout", readout, _BY_NAME)
    return _BY_NAME[readout]

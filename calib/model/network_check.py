"""How far a model missed a network that it was not fitted to."""

from dataclasses import dataclass, field

from calib.base.arrays import Array

# Beyond these, the chip has a property that the model lacks.
_MAX_LOOP_ERROR, _MAX_LAG_ERROR = 0.03, 0.1


@dataclass(frozen=True, eq=False)
class RateFits:
    """A stretch of that run, for the best, a typical and the worst of the neurons.

    Attributes
    ----------
    ids : (3,)
    measured, modelled : (samples, 3) rates in Hz, one `step` apart
    """

    ids: Array
    step: float
    measured: Array
    modelled: Array


@dataclass(frozen=True)
class NetworkCheck:
    """The errors of a recurrent network's decoded state.

    Each neuron of the model was given the chip's own spikes, so an error is that of one pass round
    the loop.

    Attributes
    ----------
    loop_error : in the decoded state, as a share of it; without what `lag_error` explains
    lag_error : as a share of the synapses' lag
    fits : for the report; None before format 4
    """

    loop_error: float
    lag_error: float
    n_neurons: int
    fits: RateFits | None = field(default=None, compare=False, repr=False)

    @property
    def size(self) -> float:
        """The larger of the errors, as a share of what is allowed of it."""
        return max(self.loop_error / _MAX_LOOP_ERROR, self.lag_error / _MAX_LAG_ERROR)

    @property
    def is_passed(self) -> bool:
        """Whether the model describes the chip."""
        return self.size <= 1

    def describe(self) -> str:
        """Return the errors in words."""
        return (
            f"the model missed the state that is fed back by {self.loop_error:.1%}, "
            f"and its lag by {self.lag_error:.1%}"
        )

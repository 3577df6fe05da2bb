"""Which of a crossbar's limits binds, from the neurons' regressions with and without each."""

import numpy as np

from calib.base.text import counted
from calib.solve.crossbar.design import CrossbarDesign
from devices.data_sheets import CrossbarLimits

# A neuron's current is sound if it misses by less than this share of its swing. A limit binds if it
# multiplies that error by this much, or if this share of the weights is at the highest level.
_SOUND_ERROR = 0.05
_BINDING_FACTOR = 1.5
_BINDING_SHARE = 0.25
# A fan-out below this leaves each neuron too few sources to choose from.
_FEW_SOURCES = 32


def _too_few_connections(limits: CrossbarLimits) -> str:
    if limits.most_connections == limits.fan_in and not (limits.fan_out or limits.rows_per_group):
        return f"a fan-in of {limits.fan_in} is too small; raise fan_in"
    names = ("fan_in", "n_slots", "rows_per_group", "fan_out")
    stated = ", ".join(f"{x}={getattr(limits, x)}" for x in names if getattr(limits, x))
    return f"a neuron can have too few connections, with {stated}"


def binding_limit(design: CrossbarDesign) -> str | None:
    """Return the limit of the chip that spoils the weights, and the remedy, if one does."""
    limits = design.limits
    unpruned, pruned, rounded, at_top = np.median(design.costs, 0)
    levels = min(receptor.levels for receptor in limits.receptors)
    signs = {receptor.sign for receptor in limits.receptors}
    # The regressions are offered only the sources that the fan-out allows, so they cannot show it.
    n_used = int(design.placement.layout.used.sum())
    is_short = (limits.fan_out or np.inf) < min(_FEW_SOURCES, limits.most_connections or np.inf)
    if is_short and (rounded >= _SOUND_ERROR or design.plan.strength < 1):
        return f"a fan-out of {limits.fan_out} is too small for {n_used} neurons; raise fan_out"
    if design.plan.strength < 1:
        faster = "max_input_rate" + ", max_input_spikes" * (limits.max_input_spikes is not None)
        return (
            f"the input lines can give only {design.plan.strength:.0%} of the drive that the "
            f"inputs need; raise {faster} or n_inputs, or slow the inputs"
        )
    if rounded < _SOUND_ERROR:
        return None
    if pruned > _BINDING_FACTOR * unpruned and rounded < _BINDING_FACTOR**2 * pruned:
        return _too_few_connections(limits)
    if rounded > _BINDING_FACTOR * pruned:
        return "one level of a weight is too large a step; bias the synapses to make it weaker"
    if at_top > _BINDING_SHARE:
        return (
            f"the weights are too weak even at their {counted(levels, 'level')}; "
            "make a unit of weight stronger"
        )
    if signs in ({1}, {-1}):
        return "all receptors have the same sign; a network needs both excitation and inhibition"
    return None

"""Writing a stimulus for a waveform generator."""

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import require_range
from calib.base.files import PathLike
from calib.probe.factorized.stimulus import StimulusPlan, design_stimulus
from calib.store.csv_file import write_csv
from calib.store.destinations import check_destination

# The period in time constants, and the top of the band in corner frequencies. Both leave room for
# synapses several times slower or faster than the user's guess.
_PERIOD_TAUS = 24
_TOP_CORNERS = 30


def write_stimulus(
    out: PathLike,
    tau: float,
    *,
    dt: float | None = None,
    kind: str = "prbs",
    amplitude: float = 1.0,
    offset: float = 0.0,
    repeats: int = 2,
    seed: int = 0,
) -> Array:
    """Write a stimulus for a waveform generator as CSV.

    Parameters
    ----------
    out : the file to write
    tau : roughly the synapses' time constant, in seconds
    dt : seconds for which each sample is held; by default about a hundredth of `tau`
    kind : "prbs", "multisine", "step" or "impulse"
    amplitude, offset : in the generator's units
    repeats : periods to play after a short rest
    seed : of a random stimulus

    Returns
    -------
    (samples, 2), the times in seconds and the levels.

    Raises
    ------
    InputError : if a number is out of range, or `out` cannot be written

    Examples
    --------
    >>> table = calib.write_stimulus("prbs.csv", tau=0.03, amplitude=0.2, offset=0.9)
    >>> table[:2].tolist()
    [[0.0, 0.9], [0.0003, 0.9]]
    """
    require_range("tau", tau, 1e-9, 1e3)
    dt = float(f"{tau / 100:.0e}") if dt is None else dt
    require_range("dt", dt, tau / 1e5, tau / 2)
    require_range("amplitude", amplitude, 1e-15)
    require_range("offset", offset, -1e15)
    require_range("repeats", repeats, 1, 1000)
    require_range("seed", seed, 0)
    check_destination(out)
    plan = StimulusPlan(
        tau=tau,
        period=_PERIOD_TAUS * tau,
        settling_time=0,
        top=_TOP_CORNERS / (2 * np.pi * tau),
        repeats=repeats,
        kind=kind,
    )
    waveform = design_stimulus(plan, dt, np.random.default_rng(seed), decimate=False).waveform
    levels = offset + amplitude * np.pad(waveform, (round(tau / dt), 0))
    table = np.column_stack([np.arange(len(levels)) * dt, levels])
    write_csv(out, ("time (s)", "input"), table.tolist())
    return table

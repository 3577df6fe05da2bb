"""Playing a crossbar's wiring on its device."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.model.ids import rows_for
from calib.probe.driver import CrossbarRun
from calib.probe.session import Session
from calib.solve.crossbar.solution import CrossbarSolution
from calib.solve.crossbar.wiring import require_within
from devices.connection_table import ConnectionTable
from devices.contract import Spikes
from devices.input_lines import regular_spikes


def _on_device(solution: CrossbarSolution, session: Session) -> tuple[ConnectionTable, Array]:
    """Return the weights in the device's order of neurons, and the solution's row for each."""
    wiring = solution.wiring
    rows = rows_for(session.ids, solution.ids, "the weights file")
    table = wiring.table.renumbered(np.argsort(rows))
    require_within(session.info, table, wiring.lines)
    return table, rows


def program(solution: CrossbarSolution, session: Session) -> dict[str, Any]:
    """Send the weights to the device, and return what it says that they take."""
    return session.usage(_on_device(solution, session)[0])


def play(
    solution: CrossbarSolution,
    session: Session,
    each_channels: Iterable[Array],
    call: Callable[[Session, Iterable[CrossbarRun]], Iterator[Spikes]] = Session.play,
) -> Iterator[Spikes]:
    """Yield the spikes of each run. The chip first settles, in steps that are counted below 0."""
    info = session.info
    table, rows = _on_device(solution, session)
    settling: deque[int] = deque()

    def run_for(channels: Array) -> CrossbarRun:
        rates = solution.program.host_inputs(channels, info, info.dt)
        settling.append(len(rates) - len(channels))
        inputs = regular_spikes(rates, np.arange(rates.shape[1]), info)
        return CrossbarRun(table, inputs, len(rates))

    for spikes in call(session, map(run_for, each_channels)):
        yield Spikes(spikes.steps - settling.popleft(), rows[spikes.neurons])

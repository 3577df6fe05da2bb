"""A crossbar's weights as a list of connections, with hardware ids."""

import numpy as np

from calib.base.arrays import Array
from calib.solve.crossbar.solution import CrossbarSolution
from calib.store.export import host_arrays, knob_arrays
from devices.connection_table import ConnectionTable
from devices.data_sheets import DeviceInfo, limits_of


def connection_arrays(
    solution: CrossbarSolution, full: bool
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the arrays that have one row a connection, and the others."""
    wiring, info = solution.wiring, solution.info
    lines = wiring.lines
    sources = np.append(solution.ids, [f"input:{k}" for k in range(len(lines.rates))])
    order = np.lexsort((wiring.sources, wiring.receptors, wiring.targets))
    listed = {
        "source": sources[wiring.sources[order]],
        "target": solution.ids[wiring.targets[order]],
        "receptor": np.array(limits_of(info).names)[wiring.receptors[order]],
        "weight": wiring.weights[order],
    } | ({} if wiring.slots is None else {"slot": wiring.slots[order]})
    others = {
        "ids": solution.ids,
        "output_decoders": solution.output_decoders,
        "input_matrices": solution.input_matrices[:, :, : solution.system.n_inputs],
        "line_rates": lines.rates,
        "line_signs": lines.signs,
        "line_channels": lines.channels,
        "settling_time": np.array(wiring.settling_time),
        "pulse_length": np.array(wiring.pulse_length),
        "pulse": wiring.pulse,
    } | knob_arrays(solution.knob_settings)
    return listed, others | host_arrays(solution) | (
        _full_arrays(wiring.table, info) if full else {}
    )


def _full_arrays(table: ConnectionTable, info: DeviceInfo) -> dict[str, Array]:
    """Return the argument of `connect`, and on a chip with slots those of `connect_slots`."""
    arrays = {"weights": table.matrix(info)}
    if table.slots is not None:
        arrays |= dict(
            zip(("slot_receptors", "slot_sources", "slot_weights"), table.in_slots(info))
        )
    return arrays

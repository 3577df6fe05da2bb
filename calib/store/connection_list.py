"""A crossbar's weights as a list of connections, with hardware ids."""

import numpy as np

from calib.base.arrays import Array
from calib.solve.solution import Solution
from calib.store.export import host_arrays, knob_arrays
from devices.contract import limits_of


def connection_arrays(solution: Solution, full: bool) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the arrays that have one row a connection, and the others."""
    wiring, info = solution.wiring, solution.info
    assert wiring is not None
    lines = wiring.lines
    sources = np.append(solution.ids, [f"input:{k}" for k in range(len(lines.rates))])
    order = np.lexsort((wiring.sources, wiring.receptors, wiring.targets))
    listed = {
        "source": sources[wiring.sources[order]],
        "target": solution.ids[wiring.targets[order]],
        "receptor": np.array(limits_of(info).names)[wiring.receptors[order]],
        "weight": wiring.weights[order],
    }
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
        {"weights": wiring.matrix(info)} if full else {}
    )

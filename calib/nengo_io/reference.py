"""Running a model in Nengo's Direct mode, which is what a chip is scored against."""

import warnings
from typing import Any

import nengo
import numpy as np

from calib.base.arrays import Array
from calib.base.errors import CalibError, InputError, error_summary
from calib.nengo_io.graph import Graph


def run_direct(network: Any, graph: Graph, dt: float, steps: int, seed: int) -> tuple[Array, Array]:
    """Return the input nodes' outputs and the probes' data, each with a row for each step."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            direct, input_probes, output_probes = _direct_copy(network, graph, seed)
            # A model of our own has no decoder cache, whose lock other processes may hold.
            uncached = nengo.builder.Model(dt)
            with nengo.Simulator(
                direct, dt, model=uncached, progress_bar=False, optimize=False
            ) as simulator:
                simulator.run_steps(steps)
    except CalibError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(
            f"the model does not run in Nengo's Direct mode: {error_summary(error)}"
        ) from error

    def data(probes: list[Any]) -> Array:
        return np.hstack([np.zeros((steps, 0)), *(simulator.data[probe] for probe in probes)])

    return data(input_probes), data(output_probes)


def _direct_copy(network: Any, graph: Graph, seed: int) -> tuple[Any, list[Any], list[Any]]:
    """Return a copy of `network` in Direct mode, and its probes of the inputs and the outputs."""
    direct = network.copy(add_to_container=False)
    originals = [*network.all_nodes, *network.all_probes]
    copies = dict(zip(originals, [*direct.all_nodes, *direct.all_probes]))
    direct.seed = seed if network.seed is None else network.seed
    for ensemble in direct.all_ensembles:
        ensemble.neuron_type = nengo.Direct()
        ensemble.noise = None
    for probe in direct.all_probes:
        probe.sample_every = None
    with direct:
        input_probes = [nengo.Probe(copies[node]) for node in graph.inputs]
    return direct, input_probes, [copies[probe] for probe in graph.probes]

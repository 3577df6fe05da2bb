"""The speed of solving, on equal work."""

from collections.abc import Callable, Iterator
from unittest.mock import patch

import nengo
import numpy as np
from nengo.builder.ensemble import get_activities
from scipy.optimize import nnls

import calib
from benchmarks.harness import Row, ratio, timings
from calib.solve.crossbar import neuron_weights
from calib.solve.design import Design, place
from calib.solve.factorized.solver import solve_factorized
from calib.solve.factorized.static_fit import fit_static
from calib.solve.population import Population
from calib.solve.solver import SolveOptions
from calib.systems.standard import standard_systems

REPEATS = 25


def in_nengo(design: Design, n_targets: int) -> Callable[[], object]:
    """Return Nengo's solve of problems that have the sizes of the design's."""
    with nengo.Network(seed=0) as network:
        for index in range(len(design.layout.groups)):
            part = Population(
                design.layout, index, design.expansion, design.tuning, design.basis.time_unit
            )
            nengo.Ensemble(len(part.members), len(part.group), n_eval_points=len(part.points))
    with nengo.Simulator(network, progress_bar=False) as simulator:
        built = {ensemble: simulator.data[ensemble] for ensemble in network.ensembles}

    def solve() -> None:
        for ensemble, parts in built.items():
            points = parts.eval_points
            targets = points @ np.ones((ensemble.dimensions, n_targets))
            nengo.solvers.LstsqL2()(get_activities(parts, ensemble, points), targets)

    return solve


def factorized() -> Iterator[Row]:
    """Compare with Nengo."""
    board = calib.calibrate("analog")
    system = calib.load_system("oscillator")
    for name, split in (("one population", False), ("two populations", True)):
        problem = system, board, "paper", SolveOptions(split=split)
        design = place(*problem)
        n_targets = design.input_matrices.shape[1] + system.n_outputs + system.n_states
        decoders, ours, same, each_neurons = timings(
            lambda design=design: fit_static(design),
            lambda problem=problem: solve_factorized(*problem).solution(),
            in_nengo(design, n_targets),
            in_nengo(design, board.usable.sum()),
            repeats=REPEATS,
        )
        yield ratio(f"1,024 neurons, {name}: our decoders / Nengo's", decoders, same, most=1.5)
        yield ratio(f"1,024 neurons, {name}: our whole solve / Nengo's", ours, same, most=1.5)
        yield ratio(f"1,024 neurons, {name}: Nengo for each neuron / ours", each_neurons, ours)
    whole, same = timings(lambda: calib.solve_weights(system, board), in_nengo(design, n_targets))
    yield ratio("`identified` with all checks / Nengo's two populations", whole, same)


def crossbar() -> Iterator[Row]:
    """Compare a crossbar's solve with SciPy's for one neuron."""
    board = calib.calibrate("crossbar,neurons=512,noise_seed=0")

    def solve() -> None:
        calib.solve_weights(standard_systems()["oscillator"], board)

    with patch.object(neuron_weights, "whole_weights", wraps=neuron_weights.whole_weights) as spy:
        solve()
    problems = []
    for call in spy.call_args_list[:: spy.call_count // 8]:
        design, target, noise, _ = call.args[0]
        problems.append((np.vstack([design, np.diag(noise)]), np.append(target, 0 * noise)))
    ours, theirs = timings(solve, lambda: [nnls(*problem) for problem in problems], repeats=3)
    size = "{:,} x {:,}".format(*problems[0][0].shape)
    name = f"crossbar: all 512 neurons / one `nnls` of {size}"
    yield ratio(name, ours, theirs / len(problems), most=30)


def rows() -> Iterator[Row]:
    """Yield the figures."""
    yield from factorized()
    yield from crossbar()

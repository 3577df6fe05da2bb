"""The paper's decoders: fitted to steady rates, one population at a time."""

from dataclasses import replace
from functools import partial

import numpy as np

from calib.base.arrays import Array, take
from calib.base.progress import track
from calib.model.soma_stage import rates_along
from calib.solve.correction import legendre_terms, polynomial_degrees
from calib.solve.design import Design
from calib.solve.factorized.decoders import Decoders, are_decodable
from calib.solve.population import Population
from calib.solve.solver import Decoded

# The neurons' lead is found from this many populations, on a sine of this amplitude.
_LEAD_POPULATIONS = 16
_LEAD_AMPLITUDE = 0.7
_LEAD_STEPS_PER_CYCLE = 64


def fit_static(design: Design) -> tuple[Design, Decoders]:
    """Return the design within the chip's limits, and its decoders.

    If it `has_dynamics`, its mixing makes up for the lead that all neurons share.
    """
    design = design.within_drive_limit()
    system, layout, basis = design.system, design.layout, design.basis
    n, dimensions = layout.encoders.shape
    # A network has too many polynomials for refinement to fit, so it gets only the constant.
    is_network = design.network is not None
    degrees = np.zeros((1, dimensions), int) if is_network else polynomial_degrees(layout.groups)
    blocks = np.zeros((basis.order + 1, dimensions, n))
    outputs, values = np.zeros((system.n_outputs, n)), np.zeros((dimensions, n))
    terms, is_decodable = np.zeros((len(degrees), n)), np.ones(len(degrees), bool)
    loop_ridge, output_ridge = 1 / design.loop_memory, design.output_noise_factor
    for index in track(range(len(layout.groups)), "Solving populations", 0.5):
        population = Population(
            layout, index, design.expansion, design.tuning, basis.time_unit, design.network
        )
        members = population.members
        blocks[..., members] = population.derivative_decoders(loop_ridge)
        own = np.flatnonzero(~degrees[:, ~population.represents].any(1))
        wanted = population.target(partial(legendre_terms, degrees[own]), population.share)
        terms[np.ix_(own, members)] = found = population.decoders(wanted, loop_ridge)
        is_decodable[own] &= are_decodable(population.activities @ found.T, wanted)
        outputs[:, members] = population.output_decoders(output_ridge)
        values[:, members] = population.value_decoders(output_ridge)
    channels = (blocks * basis.block_scales[:, None, None]).reshape(-1, n)
    if design.has_dynamics and not basis.delay:
        design = replace(design, basis=replace(basis, delay=_common_lead(design, channels)))
    matrices = design.input_matrices
    return design, Decoders(
        channels=Decoded(channels, matrices),
        outputs=Decoded(outputs, design.expansion.feedthrough),
        states=values[: system.n_states] * system.radii[:, None],
        values=Decoded(values, 0 * matrices[:, :dimensions]),
        terms=Decoded(terms, np.zeros((len(matrices), len(terms), matrices.shape[2]))),
        degrees=degrees,
        is_decodable=is_decodable,
    )


def _common_lead(design: Design, channels: Array) -> float:
    """Return by how many seconds a network's decoded state leads a sine."""
    layout, dynamics = design.layout, design.tuning.dynamics
    assert dynamics is not None and design.network is not None
    omega = min(design.system.rms_frequency, 0.7 / dynamics.time_unit)
    phases = 2 * np.pi * np.arange(3 * _LEAD_STEPS_PER_CYCLE + 1) / _LEAD_STEPS_PER_CYCLE
    rows = np.arange(_LEAD_STEPS_PER_CYCLE, len(phases) - 1)
    leads = []
    for index, part in enumerate(design.network.parts[:_LEAD_POPULATIONS]):
        if part.gate is None:
            members, state = np.flatnonzero(layout.population == index), part.values[0]
            encoders = layout.encoders[members, state] * layout.scale[members]
            drives = np.outer(_LEAD_AMPLITUDE * np.sin(phases), encoders)
            rates = rates_along(take(design.tuning, members), drives, phases[1] / omega, rows)
            phasor = rates @ channels[state, members] @ np.exp(-1j * phases[rows])
            leads.append(np.angle(1j * phasor) / omega)
    return float(np.mean(leads))

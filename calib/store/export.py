"""Coefficients and weights in forms that other tools read. Every row carries its hardware id."""

import io
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError, require_range
from calib.base.files import require_file
from calib.base.text import hardware_id
from calib.model.calibration import Calibration
from calib.model.knob_settings import KnobSettings
from calib.probe.whole_runs import silenced_neurons, silencing_steps, with_silencing
from calib.solve.channels import derivative_lowpass
from calib.solve.factorized.solution import FactorizedSolution
from calib.solve.solution import Solution
from calib.solve.solver import S
from calib.store.atomic import write_atomically
from calib.store.csv_file import write_csv
from calib.store.destinations import check_destination
from calib.systems.host_filters import FilterBank
from devices.input_scaling import within_input_limit
from devices.rounding import quantise

MAX_FULL_NEURONS = 4096

_ENTRY_HEADER = ("array", "index 1", "index 2", "index 3", "value")


def board_arrays(calibration: Calibration) -> dict[str, Array]:
    """Return a calibration's synapses, one row a neuron."""
    synapses = calibration.synapses
    return {
        "ids": synapses.ids,
        **({} if synapses.receptor is None else {"receptor": synapses.receptor}),
        "status": synapses.status,
        "order": synapses.order,
        "gain": synapses.gain,
        "delay": synapses.delay,
        "time_constants": synapses.time_constants,
        "coefficients": synapses.coefficients,
        "coefficient_errors": synapses.coefficient_errors,
    } | {
        name: np.resize(codes, len(synapses))  # A crossbar has a row for each receptor.
        for name, codes in knob_arrays(calibration.knob_settings).items()
    }


def knob_arrays(settings: KnobSettings | None) -> dict[str, Array]:
    """Return each neuron's code for each knob."""
    return (
        {}
        if settings is None
        else {f"knob_{n}": x for n, x in zip(settings.names, settings.codes.T)}
    )


def configuration_arrays(solution: Solution, path: Path) -> dict[str, Array]:
    """Return the hash of the analog configuration, if there is one; for an NPZ file, its bytes."""
    if (configuration := solution.configuration) is None:
        return {}
    arrays = {"configuration_sha256": np.array(configuration.sha256)}
    if path.suffix.lower() == ".npz":
        arrays["configuration"] = np.frombuffer(configuration.data, np.uint8)
    return arrays


def in_chip_time(solution: S) -> S:
    """Return weights whose exported arrays are all in the chip's seconds, and not the model's."""
    speedup = solution.info.speedup
    orders = np.arange(len(solution.input_matrices))[:, None, None]
    # A forcing is itself a rate of change.
    is_forcing = np.arange(solution.input_matrices.shape[2]) >= solution.system.n_inputs
    return replace(
        solution.with_faster_program(speedup),
        input_matrices=solution.input_matrices / speedup ** (orders + is_forcing),
        output_decoders=solution.output_decoders / speedup,
        basis=replace(
            solution.basis,
            step=solution.basis.step / speedup,
            time_unit=solution.basis.time_unit / speedup,
            derivative_lowpass=solution.basis.derivative_lowpass / speedup,
        ),
    )


def weight_arrays(
    solution: FactorizedSolution, full: bool, bits: int | None
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the arrays that have one row a neuron, and the others."""
    decoders, mixing = solution.weights.decoders, solution.weights.mixing
    inputs = solution.input_matrices[:, :, : solution.system.n_inputs]
    info = solution.info.at_speedup(1)
    is_silenced = silenced_neurons(mixing, info)
    steady = np.zeros(len(decoders))
    if is_silenced.any():
        silenced = with_silencing(solution.weights, ~is_silenced, info)
        silenced, (steady,) = within_input_limit(info, silenced, np.append(steady, 1)[None])
        decoders, mixing = silenced.decoders, silenced.mixing
        inputs = np.pad(inputs, ((0, 0), (0, 1), (0, 0)))
    if full:
        require_range("the number of neurons in a full matrix", len(mixing), 1, MAX_FULL_NEURONS)
        input_weights = (mixing @ inputs).transpose(1, 0, 2).reshape(len(mixing), -1)
        per_neuron = {"weights": mixing @ decoders, "input_weights": input_weights}
        per_neuron |= {"bias": mixing @ steady} if steady.any() else {}
        others = {}
    else:
        per_neuron = {"decoders": decoders.T, "mixing": mixing}
        others = {"input_matrices": inputs, "steady_inputs": steady}
    others["settling_time"] = np.array(steady.any() * silencing_steps(info) * info.dt)
    if bits is not None:
        for name, values in per_neuron.items():
            # A full matrix has one step, and the others one for each channel.
            axis = None if name == "weights" else 0
            per_neuron[name], others[f"{name}_step"] = quantise(values, bits, axis)
    per_neuron = {"ids": solution.ids, **per_neuron, "output_decoders": solution.output_decoders.T}
    return per_neuron | knob_arrays(solution.knob_settings), others | host_arrays(solution)


def host_arrays(solution: Solution) -> dict[str, Array]:
    """Return the verdict, and what the host does: the feedthrough, the start and any filters."""
    others = {
        "feedthrough": solution.feedthrough,
        "difference_step": np.array(solution.basis.step),
        "derivative_lowpass": np.array(derivative_lowpass(solution.basis, solution.info)),
        "speedup": np.array(solution.info.speedup),
        "verdict": np.array(solution.verdict),
        "nrmse": np.array(np.nan if solution.nrmse is None else solution.nrmse),
    }
    system = solution.system
    if system.initial.any():
        # The start is an impulse of this area on the forcing, whose matrices these are.
        at_start = solution.input_matrices[:, :, system.n_inputs :] @ system.initial
        others |= {"initial_state": system.initial, "initial_impulse": at_start}
    if system.host_filters is not None:
        dt = solution.info.dt
        others["filter_step"] = np.array(solution.info.at_speedup(1).dt)
        others |= _filter_arrays("input_filter", system.host_filters.on_inputs, dt)
        others |= _filter_arrays("output_filter", system.host_filters.on_outputs, dt)
    return others


def _filter_arrays(name: str, bank: FilterBank, dt: float) -> dict[str, Array]:
    """Return a bank's terms: each a matrix, and a filter for `scipy.signal.lfilter`."""
    filters = [term.sampled(dt) for term in bank.terms]
    length = max((len(part) for ratio in filters for part in ratio), default=1)
    padded = np.array(
        [[np.pad(part, (0, length - len(part))) for part in ratio] for ratio in filters]
    )
    numerators, denominators = padded.reshape(-1, 2, length).transpose(1, 0, 2)
    matrices = np.array([term.matrix for term in bank.terms]).reshape(
        len(filters), bank.size_out, bank.size_in
    )
    return {
        f"{name}_matrices": matrices,
        f"{name}_numerators": numerators,
        f"{name}_denominators": denominators,
    }


def write_arrays(path: Path, per_neuron: dict[str, Array], others: dict[str, Array]) -> list[Path]:
    """Write an NPZ file, or a CSV file with a second beside it for `others`; return the files."""
    if path.suffix.lower() == ".npz":
        arrays = per_neuron | others
        ids = [hardware_id(name) for name in arrays["ids"]]
        if all(isinstance(name, int) and name < 2**63 for name in ids):
            arrays["ids"] = np.array(ids)
        if "decoders" in arrays:  # As the contract has them.
            arrays["decoders"] = arrays["decoders"].T
        if "output_decoders" in per_neuron:
            arrays["output_decoders"] = arrays["output_decoders"].T
        image = io.BytesIO()
        np.savez(image, **arrays)  # type: ignore[arg-type]
        write_atomically(path, image.getbuffer())
        return [path]
    beside = _file_beside(path) if others else None
    header = [
        title
        for name, values in per_neuron.items()
        for title in _titles(name, values, per_neuron.get("ids", values))
    ]
    blocks = [values.reshape(len(values), -1) for values in per_neuron.values()]
    lines = (
        [value for block in blocks for value in block[neuron].tolist()]
        for neuron in range(len(blocks[0]))
    )
    write_csv(path, header, lines)
    if beside is None:
        return [path]
    write_csv(beside, _ENTRY_HEADER, _entries(others))
    return [path, beside]


def _file_beside(path: Path) -> Path:
    """Return NAME.inputs.csv. The user did not name it, so only an earlier export is replaced."""
    beside = check_destination(path.with_name(f"{path.stem}.inputs.csv"))
    header = ",".join(_ENTRY_HEADER).encode()
    if beside.is_file():
        with require_file(beside).open("rb") as file:
            if file.read(len(header)) not in (header, b""):
                raise InputError(
                    f"this export also writes {beside}, which holds something else; "
                    "move that file, or pick another name."
                )
    return beside


def _titles(name: str, values: Array, ids: Array) -> list[str]:
    if values.ndim == 1:
        return ["id" if name == "ids" else name]
    if name == "weights":
        return [f"from_{source}" for source in ids]
    return [f"{name.removesuffix('s')}_{j}" for j in range(values.shape[1])]


def _entries(arrays: dict[str, Array]) -> Iterator[tuple[object, ...]]:
    for name, values in arrays.items():
        for index, value in np.ndenumerate(values):
            yield name, *index, *[""] * (3 - len(index)), value

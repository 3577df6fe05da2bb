"""Weights and their scores, as tables and as JSON."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from calib.base.text import chip_seconds, counted, first_few, speed_in_words
from calib.cli.console import Reply
from calib.solve.solution import Solution, most_complete
from calib.systems.host_filters import Port
from calib.systems.scores import Result

_LISTED_PORTS = 24


def describe_solution(reply: Reply, solution: Solution, rounds: bool = True) -> None:
    """Say what a set of weights is."""
    layout = solution.layout
    used = int(layout.used.sum())
    channels = solution.input_matrices.shape[1]
    reply.data |= {
        "system": solution.system.name,
        "method": solution.method,
        "board_id": solution.info.board_id,
        "calibration_id": solution.calibration_id,
        "date": solution.date,
        "dt": solution.info.dt,
        "n_neurons": len(layout.population),
        "neurons_used": used,
        "populations": layout.groups,
        "channels": channels,
        "expected_nrmse": solution.expected_nrmse,
        "scored_nrmse": solution.scored_nrmse,
        "verdict": solution.verdict,
        "good_for": solution.good_for,
        "order": solution.basis.order,
        "notes": solution.notes,
        "rounds": [asdict(step) for step in solution.rounds],
    }
    populations = counted(len(layout.groups), "population")
    reply.say(
        f'{solution.system.name}, {solution.method}, for board "{solution.info.board_id}" '
        f"(calibration {solution.calibration_id})"
    )
    reply.say(
        f"{used} of {len(layout.population)} neurons in {populations}, "
        f"{solution.program.describe_size()}, synapse order {solution.basis.order}"
    )
    reply.data |= solution.program.facts()
    describe_speed(reply, solution.info.speedup)
    if (filters := solution.system.host_filters) is not None and filters.outputs:
        _describe_ports(reply, "inputs", filters.inputs)
        _describe_ports(reply, "outputs", filters.outputs)
    reply.say(f"Verdict: {solution.verdict}; {solution.describe_error()}.")
    if (prediction := solution.prediction) is not None:
        reply.data["prediction"] = {
            "poles": [(pole.real, pole.imag) for pole in prediction.poles],
            "peak_drive": prediction.peak_drive,
            "rounding_loss": prediction.rounding_loss,
        }
    describe_usage(reply, solution.usage)
    reply.lines += [f"note: {note}" for note in solution.notes if note not in reply.warnings]
    if solution.rounds and rounds:
        reply.say()
        header = ("round", "corrects", "error before", "after", "kept", "chip time")
        reply.table(
            header, ((*r.summary(), f"{chip_seconds(r.chip_time)}") for r in solution.rounds)
        )


def describe_speed(reply: Reply, speedup: float) -> None:
    """Say how fast weights run, unless that is in real time."""
    reply.data["speedup"] = speedup
    if speedup != 1:
        reply.say(speed_in_words(speedup))


def _describe_ports(reply: Reply, role: str, ports: Sequence[Port]) -> None:
    """List a model's inputs or outputs by label, with their columns counted from 1."""
    reply.data[role] = [port._asdict() for port in ports]
    ends = np.cumsum([port.size for port in ports])
    names = (
        f"{end}: {port.label}" if port.size == 1 else f"{end - port.size + 1}-{end}: {port.label}"
        for port, end in zip(ports, ends)
    )
    reply.say(f"{role.capitalize()}: {first_few(names, _LISTED_PORTS) or 'none'}")


def describe_usage(reply: Reply, usage: dict[str, Any]) -> None:
    """Pass on what a device says that weights take."""
    reply.data["usage"] = usage
    if usage:
        shown = {key: f"{x:.2g}" if isinstance(x, float) else x for key, x in usage.items()}
        reply.say(
            "On the device: " + ", ".join(f"{k.replace('_', ' ')} {x}" for k, x in shown.items())
        )


def describe_results(reply: Reply, results: Sequence[Result]) -> None:
    """Tabulate errors by method."""
    reply.data["results"] = [
        {"system": r.system, "method": r.method, "nrmse": r.nrmse, "verdict": r.verdict}
        | r.statistics
        for r in results
    ]
    judged = most_complete(result.method for result in results)
    reply.data["verdict"] = next(r.verdict for r in results if r.method == judged)
    extra = [name.replace("_", " ") for name in results[0].statistics]
    reply.table(
        ("system", "method", "NRMSE", *extra, "verdict"),
        (
            (
                r.system,
                r.method,
                *(f"{x:.4f}" for x in (r.nrmse, *r.statistics.values())),
                r.verdict,
            )
            for r in results
        ),
    )
    describe_speed(reply, results[0].speedup)

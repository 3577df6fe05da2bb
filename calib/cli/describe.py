"""Results as tables and as JSON."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from calib.base.text import hardware_id, seconds, tally
from calib.cli.console import Reply
from calib.identify.calibration import Calibration
from calib.identify.synapses import Synapses
from calib.solve.solution import Solution
from calib.systems.scores import Result

_MAX_ROWS = 40


def synapse_records(synapses: Synapses) -> list[dict[str, Any]]:
    """Return the `synapses` list of the JSON contract."""
    return [
        {
            "id": hardware_id(synapses.ids[i]),
            "status": synapses.status[i],
            "coefficients": synapses.coefficients[i, : k + bool(k)],
            "coefficient_errors": synapses.coefficient_errors[i, : k + bool(k)],
            "time_constants": synapses.time_constants[i, :k],
            "gain": synapses.gain[i],
            "delay": synapses.delay[i],
        }
        for i, k in enumerate(synapses.order.tolist())
    ]


def describe_synapses(reply: Reply, synapses: Synapses) -> None:
    """List a few synapses one by one, and summarise many."""
    if len(synapses) <= _MAX_ROWS:
        header = ("id", "status", "time constants", "delay", "gain", "c1/c0")
        reply.table(header, (_synapse_row(synapses, i) for i in range(len(synapses))))
        return
    reply.say(f"{len(synapses)} synapses: {tally(synapses.counts())}")
    ok = synapses.ok
    if not ok.any():
        return
    second = ok & (synapses.order > 1)
    quantities = [
        ("time constant", synapses.time_constants[ok, 0], seconds),
        ("second time constant", synapses.time_constants[second, 1], seconds),
        ("delay", synapses.delay[ok], seconds),
        ("c1/c0", synapses.lag[ok], seconds),
        ("gain", synapses.gain[ok], "{:.3g}".format),
        ("error of c1/c0", (synapses.lag_error / synapses.lag)[ok], "{:.2%}".format),
    ]
    reply.table(
        ("", "5%", "median", "95%"),
        (
            (name, *map(show, np.quantile(values, (0.05, 0.5, 0.95))))
            for name, values, show in quantities
            if len(values)
        ),
    )


def _synapse_row(synapses: Synapses, i: int) -> tuple[str, ...]:
    if not synapses.order[i]:
        return (synapses.ids[i], synapses.status[i], *"----")
    taus = ", ".join(map(seconds, synapses.time_constants[i, : synapses.order[i]]))
    lag = f"{seconds(synapses.lag[i])} +- {seconds(synapses.lag_error[i], 2)}"
    gain = f"{synapses.gain[i]:.4g}"
    return synapses.ids[i], synapses.status[i], taus, seconds(synapses.delay[i]), gain, lag


def calibration_record(calibration: Calibration) -> dict[str, Any]:
    """Return what identifies a calibration, without its neurons."""
    info = calibration.info
    return {
        "board_id": info.board_id,
        "calibration_id": calibration.id,
        "date": calibration.date,
        "readout": calibration.readout,
        "n_neurons": info.n_neurons,
        "dt": info.dt,
        "temperature": info.temperature,
        "chip_time": calibration.chip_time,
        "settings": calibration.settings,
        "tool_version": calibration.tool_version,
        "counts": calibration.synapses.counts(),
    }


def describe_calibration(reply: Reply, calibration: Calibration) -> None:
    """Say what a calibration found."""
    reply.data |= calibration_record(calibration)
    spent = f" in {calibration.chip_time:.1f} s of chip time" if calibration.chip_time else ""
    reply.say(
        f'Board "{calibration.info.board_id}", {calibration.readout} readout{spent}, '
        f"{calibration.date}"
    )
    describe_synapses(reply, calibration.synapses)


def describe_solution(reply: Reply, solution: Solution, rounds: bool = True) -> None:
    """Say what a set of weights is."""
    layout = solution.layout
    used, channels = int((layout.population >= 0).sum()), len(solution.weights.decoders)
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
        "order": solution.basis.order,
        "notes": solution.notes,
        "rounds": [asdict(step) for step in solution.rounds],
    }
    count = len(layout.groups)
    reply.say(
        f'{solution.system.name}, {solution.method}, for board "{solution.info.board_id}" '
        f"(calibration {solution.calibration_id})"
    )
    reply.say(
        f"{used} of {len(layout.population)} neurons in {count} population{'s' * (count > 1)}, "
        f"{channels} channels, synapse order {solution.basis.order}"
    )
    if (foreseen := solution.prediction) is not None:
        reply.data["prediction"] = {
            "poles": [(pole.real, pole.imag) for pole in foreseen.poles],
            "peak_drive": foreseen.peak_drive,
            "rounding_loss": foreseen.rounding_loss,
        }
        pole = foreseen.poles[0]
        reply.say(
            f"Least stable pole {pole.real:.2f}/s at {abs(pole.imag) / (2 * np.pi):.3g} Hz, "
            f"peak drive {foreseen.peak_drive:.2g}, rounding loss {foreseen.rounding_loss:.2%}"
        )
    describe_usage(reply, solution.usage)
    if solution.rounds and rounds:
        reply.say()
        reply.table(
            ("round", "corrects", "error before", "after", "kept", "chip time"),
            (
                (
                    r.number,
                    r.change,
                    f"{r.error_before:.4f}",
                    f"{r.error_after:.4f}",
                    "yes" if r.kept else "no",
                    f"{r.chip_time:.1f} s",
                )
                for r in solution.rounds
            ),
        )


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
        {"system": r.system, "method": r.method, "nrmse": r.nrmse} | r.statistics for r in results
    ]
    extra = [name.replace("_", " ") for name in results[0].statistics]
    reply.table(
        ("system", "method", "NRMSE", *extra),
        (
            (r.system, r.method, *(f"{x:.4f}" for x in (r.nrmse, *r.statistics.values())))
            for r in results
        ),
    )


def describe_history(reply: Reply, history: Sequence[Calibration], shown: Calibration) -> None:
    """List a board's calibrations, marking the one that is shown."""

    def row(number: int, past: Calibration) -> tuple[object, ...]:
        ok, degrees = past.synapses.ok, past.info.temperature
        return (
            f"{number}{'*' * (past.id == shown.id)}",
            past.id,
            past.date,
            past.readout,
            "-" if degrees is None else f"{degrees:g} C",
            f"{ok.sum()} of {len(ok)}",
            seconds(np.median(past.synapses.lag[ok])) if ok.any() else "-",
        )

    header = ("calibration", "id", "date", "readout", "temperature", "ok", "median c1/c0")
    reply.table(header, (row(number, past) for number, past in enumerate(history, 1)))

"""Synapses and calibrations, as tables and as JSON."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.text import hardware_id, in_hertz, seconds, tally, time_and_calls
from calib.cli.console import Reply
from calib.cli.describe_trims import describe_trim
from calib.identify.crossbar.findings import describe_check, findings
from calib.model.calibration import Calibration
from calib.model.synapses import Synapses

_MAX_ROWS = 40


def synapse_records(synapses: Synapses) -> list[dict[str, Any]]:
    """Return the `synapses` list of the JSON contract."""
    records = []
    for i, order in enumerate(synapses.order.tolist()):
        n_coefficients = order + 1 if order else 0
        records.append(
            {
                "id": hardware_id(synapses.ids[i]),
                "status": synapses.status[i],
                "coefficients": synapses.coefficients[i, :n_coefficients],
                "coefficient_errors": synapses.coefficient_errors[i, :n_coefficients],
                "time_constants": synapses.time_constants[i, :order],
                "gain": synapses.gain[i],
                "delay": synapses.delay[i],
            }
            | ({} if synapses.receptor is None else {"receptor": synapses.receptor[i]})
        )
    return records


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
        ("delay", _shown_delays(synapses)[ok], seconds),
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
        return (synapses.ids[i], synapses.status[i], "-", "-", "-", "-")
    taus = ", ".join(map(seconds, synapses.time_constants[i, : synapses.order[i]]))
    lag = f"{seconds(synapses.lag[i])} +- {seconds(synapses.lag_error[i], 2)}"
    gain = f"{synapses.gain[i]:.4g}"
    delay = seconds(_shown_delays(synapses)[i])
    return synapses.ids[i], synapses.status[i], taus, delay, gain, lag


def _shown_delays(synapses: Synapses) -> Array:
    """Return the delays, with zero for those that are too small to show in the digits of c1/c0."""
    return np.where(np.abs(synapses.delay) < 1e-4 * synapses.lag, 0, synapses.delay)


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
        "calls": calibration.calls,
        "settings": calibration.settings,
        "tool_version": calibration.tool_version,
        "counts": calibration.synapses.counts(),
    }


def describe_calibration(reply: Reply, calibration: Calibration) -> None:
    """Say what a calibration found."""
    reply.data |= calibration_record(calibration)
    spent = (
        f" in {time_and_calls(calibration.chip_time, calibration.calls)}"
        if calibration.chip_time
        else ""
    )
    reply.say(
        f'Board "{calibration.info.board_id}", {calibration.readout} readout{spent}, '
        f"{calibration.date}"
    )
    for name, own in calibration.by_receptor().items():
        if name:
            reply.say(f"\nReceptor {name}, {seconds(own.info.nominal_tau)} on the data sheet")
        describe_synapses(reply, own.synapses)
    if (limits := calibration.info.crossbar) is not None:
        reply.data["crossbar"] = asdict(limits) | {
            "compression": calibration.compression,
            "connection_scatter": calibration.connection_scatter,
        }
        _describe_model(reply, calibration)
    if (scatter := calibration.connection_scatter) is not None and "slots" not in findings(
        calibration
    ):
        reply.say(f"Single connections differ from their weights by about {scatter:.0%}.")
    _describe_findings(reply, calibration)
    reply.data["dynamics"] = None
    if calibration.tuning is not None and (dynamics := calibration.tuning.dynamics) is not None:
        reply.data["dynamics"] = {
            "band": dynamics.band,
            "error": dynamics.error,
            "static_error": dynamics.static_error,
        }
        reply.say(
            f"Dynamic responses, up to {in_hertz(dynamics.band)}, miss held-out input by "
            f"{dynamics.error:.1%} (static tuning curves: {dynamics.static_error:.1%})."
        )
    describe_trim(reply, calibration)


def _describe_model(reply: Reply, calibration: Calibration) -> None:
    """Say which further terms a crossbar's model has, and how it did on a network."""
    found, check = findings(calibration), calibration.network_check
    figures = check and {name: x for name, x in vars(check).items() if name != "fits"}
    reply.data["crossbar"] |= {"terms": list(found), "network_check": figures}
    if (bad_slots := calibration.bad_slots) is not None:
        reply.data["crossbar"]["bad_slots"] = [
            {"id": hardware_id(name), "slots": np.flatnonzero(own)}
            for name, own in zip(calibration.ids, bad_slots)
            if own.any()
        ]
    reply.say("")
    for sentence in (*found.values(), describe_check(calibration)):
        reply.say(sentence)


def _describe_findings(reply: Reply, calibration: Calibration) -> None:
    """Say what is unusual about the chip's speed and its readout."""
    info = calibration.info
    scale = info.scaled(1)
    reply.data |= {
        "time_scale": scale,
        "max_steps": info.max_steps,
        "max_spikes": info.max_spikes,
        "max_spike_rate": info.max_spike_rate,
        "lost_share": calibration.lost_share,
    }
    if scale != 1:
        reply.say(f"One second at biological speed is {seconds(scale)} on this chip.")
    if info.max_steps is not None:
        reply.say(f"A run has at most {info.max_steps:,} steps, so long ones are split.")
    if info.max_spikes is not None:
        reply.say(
            f"The readout's buffer is full after {info.max_spikes:,} spikes and loses any more, "
            "so long runs are split."
        )
    if info.max_spike_rate is not None:
        reply.say(
            f"The readout's bus loses spikes beyond about {info.max_spike_rate:,.0f} a second, "
            "so fewer neurons are used at once."
        )
    if calibration.lost_share:
        reply.say(f"The readout loses {calibration.lost_share:.1%} of its spikes at random.")


def describe_history(reply: Reply, history: Sequence[Calibration], shown: Calibration) -> None:
    """List a board's calibrations, marking the one that is shown."""

    def row(number: int, past: Calibration) -> tuple[object, ...]:
        ok = past.synapses.ok
        degrees = past.info.temperature
        return (
            f"{number}*" if past.id == shown.id else number,
            past.id,
            past.date,
            past.readout,
            "-" if degrees is None else f"{degrees:g} C",
            f"{past.usable.sum()} of {past.info.n_neurons}",
            seconds(np.median(past.synapses.lag[ok])) if ok.any() else "-",
        )

    header = ("calibration", "id", "date", "readout", "temperature", "ok", "median c1/c0")
    reply.table(header, (row(number, past) for number, past in enumerate(history, 1)))

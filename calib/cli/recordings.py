"""Commands for chips that have no driver."""

from pathlib import Path
from typing import Annotated

import typer

from calib.cli.console import command
from calib.cli.options import (
    Json,
    OptionalBoard,
    Seed,
    Which,
    parse_numbers,
)


def fit(
    files: Annotated[list[Path], typer.Argument(help="Bench recordings.")],
    time: Annotated[
        str | None, typer.Option(metavar="COL", help="Header, or position from 1.")
    ] = None,
    input_: Annotated[
        str | None, typer.Option("--input", metavar="COL", help="The stimulus.")
    ] = None,
    output: Annotated[
        list[str] | None, typer.Option(metavar="COL", help="A response; all others by default.")
    ] = None,
    dt: Annotated[float | None, typer.Option(metavar="S", help="Seconds between samples.")] = None,
    window: Annotated[str | None, typer.Option(metavar="T0,T1", help="The times to use.")] = None,
    step_at: Annotated[float | None, typer.Option(metavar="T", help="The input is a step.")] = None,
    impulses_at: Annotated[
        str | None, typer.Option(metavar="T,T...", help="The input is impulses.")
    ] = None,
    order: Annotated[int | None, typer.Option(metavar="K", help="The number of poles.")] = None,
    time_unit: Annotated[
        str | None, typer.Option(help="Of the time column: s, ms, us, ns.")
    ] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark: . or ,")] = None,
    played: Annotated[
        Path | None,
        typer.Option("--stimulus", metavar="FILE", help="The input, if it was not recorded."),
    ] = None,
    spikes: Annotated[
        bool, typer.Option("--spikes", help="The files list spikes: time, neuron.")
    ] = False,
    tuning: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of tuning curves.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw the fit and its residual.")
    ] = None,
    board: OptionalBoard = None,
    as_json: Json = False,
) -> None:
    """Fit synapses to bench recordings. Times are in seconds."""
    with command(as_json) as reply:
        from calib.cli.describe import describe_synapses, synapse_records
        from calib.jobs import fit as job

        result = job.fit(
            files,
            time=time,
            input=input_,
            outputs=output or (),
            dt=dt,
            window=parse_numbers("--window", window) or None,  # type: ignore[arg-type]
            step_at=step_at,
            impulses_at=parse_numbers("--impulses-at", impulses_at),
            order=order,
            time_unit=time_unit,
            decimal=decimal,
            stimulus=played,
            spikes=spikes,
            tuning=tuning,
            plot=plot,
            board=board,
        )
        reply.data |= {"synapses": synapse_records(result.synapses), "used": result.used}
        reply.lines += [*result.used[:5], *["..."] * (len(result.used) > 5), ""]
        describe_synapses(reply, result.synapses)
        if board is not None:
            reply.say(f"\nSaved to {board}")


def stimulus(
    tau: Annotated[float, typer.Option(metavar="S", help="Roughly the time constant.")] = 0.03,
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="To write.")] = Path("stimulus.csv"),
    dt: Annotated[
        float | None, typer.Option(metavar="S", help="About tau / 100 by default.")
    ] = None,
    kind: Annotated[str, typer.Option(help="prbs, multisine, step or impulse.")] = "prbs",
    amplitude: Annotated[float, typer.Option(help="The peak.")] = 1.0,
    offset: Annotated[float, typer.Option(help="The level at rest.")] = 0.0,
    repeats: Annotated[int, typer.Option(help="Periods to play.")] = 2,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Write a stimulus for a waveform generator."""
    with command(as_json) as reply:
        from calib.jobs.stimulus import write_stimulus

        table = write_stimulus(
            out,
            tau,
            dt=dt,
            kind=kind,
            amplitude=amplitude,
            offset=offset,
            repeats=repeats,
            seed=seed,
        )
        step = table[1, 0]
        reply.data |= {"samples": len(table), "dt": step, "files": {"stimulus": out}}
        reply.say(
            f"Saved {len(table)} samples to {out}. Hold each for {step:g} s ({1 / step:g} a "
            f"second)."
        )
        reply.say(f"Record it beside the response, or pass --stimulus {out} to calib fit.")


def export(
    file: Annotated[Path, typer.Argument(help="A board file or a weights file.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .csv or .npz file to write.")],
    full: Annotated[bool, typer.Option("--full/--factorized", help="The form of weights.")] = False,
    bits: Annotated[int | None, typer.Option(metavar="N", help="Round weights to N bits.")] = None,
    which: Which = None,
    as_json: Json = False,
) -> None:
    """Write coefficients or weights as CSV or NPZ."""
    with command(as_json) as reply:
        from calib.jobs import export as job

        written = job.export(file, out, full=full, bits=bits, calibration=which)
        reply.data["files"] = dict(zip(("export", "inputs"), written))
        reply.say(f"Saved to {' and '.join(map(str, written))}")

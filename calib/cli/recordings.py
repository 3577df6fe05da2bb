"""Commands for chips that have no driver."""

from pathlib import Path
from typing import Annotated, Any

import typer

from calib.base.errors import InputError
from calib.cli.console import command
from calib.cli.options import (
    Json,
    OptionalBoard,
    Seed,
    parse_numbers,
)

_LISTED_FILES = 5


def _option(metavar: str | None, text: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text)


def _parse_events(flag: str, text: str | None) -> list[Any]:
    """Return the times, or (time, size), in an option such as "0.01,0.035:-1"."""
    try:
        return [tuple(map(float, x.split(":"))) for x in text.split(",")] if text else []
    except ValueError:
        raise InputError(
            f"{flag} takes times with commas between them, each with an optional :SIZE, "
            f'not "{text}".'
        ) from None


def fit(
    files: Annotated[list[Path], typer.Argument(help="Bench recordings.")],
    # Which column is what.
    time: Annotated[str | None, _option("COL", "Header, or position from 1.")] = None,
    input_: Annotated[str | None, _option("COL", "The stimulus.", "--input")] = None,
    output: Annotated[
        list[str] | None, _option("COL", "A response; all others by default.")
    ] = None,
    spikes: Annotated[
        bool, _option(None, "The files list spikes: time, neuron.", "--spikes")
    ] = False,
    # How to read the numbers.
    dt: Annotated[float | None, _option("S", "Seconds between samples.")] = None,
    time_unit: Annotated[str | None, _option(None, "Of the time column: s, ms, us, ns.")] = None,
    decimal: Annotated[str | None, _option(None, "The decimal mark: . or ,")] = None,
    sheet: Annotated[str | None, _option("NAME", "Of a workbook; or its position from 1.")] = None,
    input_shape: Annotated[
        str | None, _option(None, "Between its samples, the input is: held or smooth.")
    ] = None,
    # The input, if it was not recorded.
    step_at: Annotated[float | None, _option("T", "The input is a step.")] = None,
    steps_at: Annotated[
        str | None, _option("T[:LEVEL],...", "The input steps to these levels, or to 1, 0, 1...")
    ] = None,
    impulses_at: Annotated[
        str | None, _option("T[:AREA],...", "The input is impulses, of area 1 unless given.")
    ] = None,
    period: Annotated[
        float | None, _option("S", "They repeat. With --step-at: a square wave.")
    ] = None,
    stimulus: Annotated[Path | None, _option("FILE", "The input, if it was not recorded.")] = None,
    # What to fit.
    window: Annotated[str | None, _option("T0,T1", "The times to use.")] = None,
    order: Annotated[int | None, _option("K", "The number of poles.")] = None,
    tuning: Annotated[Path | None, _option("FILE", "A table of tuning curves.")] = None,
    # What to write.
    plot: Annotated[Path | None, _option("FILE.png", "Draw the fit and its residual.")] = None,
    board: OptionalBoard = None,
    as_json: Json = False,
) -> None:
    """Fit synapses to bench recordings. Times are in seconds."""
    with command(as_json) as reply:
        from calib.cli.describe_boards import describe_synapses, synapse_records
        from calib.jobs import fit as job

        result = job.fit(
            files,
            time=time,
            input=input_,
            outputs=output or (),
            dt=dt,
            window=parse_numbers("--window", window) or None,  # type: ignore[arg-type]
            step_at=step_at,
            impulses_at=_parse_events("--impulses-at", impulses_at),
            steps_at=_parse_events("--steps-at", steps_at),
            period=period,
            input_shape=input_shape,
            sheet=sheet,
            order=order,
            time_unit=time_unit,
            decimal=decimal,
            stimulus=stimulus,
            spikes=spikes,
            tuning=tuning,
            plot=plot,
            board=board,
        )
        reply.data |= {"synapses": synapse_records(result.synapses), "used": result.used}
        reply.lines += result.used[:_LISTED_FILES]
        if len(result.used) > _LISTED_FILES:
            reply.say("...")
        reply.say()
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
        hold = f"Hold each for {step:g} s ({1 / step:g} a second)."
        reply.say(f"Saved {len(table)} samples to {out}. {hold}")
        reply.say(f"Record it beside the response, or pass --stimulus {out} to calib fit.")

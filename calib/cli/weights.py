"""Commands that solve, run and score weights."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from calib.cli.console import command
from calib.cli.limits import even_if_failed, hold_to_limit, require_limit
from calib.cli.options import (
    Board,
    DeviceSpec,
    Json,
    MaxNrmse,
    Methods,
    OptionalDevice,
    Readout,
    Script,
    Seed,
    Speedup,
    SystemArgument,
    Timeout,
    Via,
    Which,
    guarded,
)


def run(
    system: SystemArgument = "integrator",
    device: DeviceSpec = "analog",
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the files.")] = Path("calib-out"),
    methods: Methods = None,
    readout: Readout = None,
    speedup: Speedup = None,
    max_nrmse: MaxNrmse = None,
    timeout: Timeout = None,
    via: Via = None,
    as_json: Json = False,
) -> None:
    """Do the whole job: calibrate, solve, deploy and score."""
    with command(as_json) as reply:
        from calib.base.text import time_and_calls
        from calib.cli.describe_boards import describe_calibration
        from calib.cli.describe_weights import describe_results, describe_usage
        from calib.jobs import run as job
        from calib.solve.solution import MinorNote

        require_limit(max_nrmse)
        chip = guarded(device, timeout, via)
        outcome = job.run(
            system,
            chip,
            out,
            methods=methods,
            readout=readout,
            speedup=speedup,
            max_nrmse=max_nrmse,
        )
        describe_calibration(reply, outcome.calibration)
        reply.say()
        describe_results(reply, outcome.results)
        reply.lines += [f"note: {x}" for x in outcome.solution.notes if isinstance(x, MinorNote)]
        describe_usage(reply, outcome.solution.usage)
        reply.say(f"In all, {time_and_calls(outcome.total_chip_time, outcome.total_calls)}.")
        reply.data |= {
            "total_chip_time": outcome.total_chip_time,
            "total_calls": outcome.total_calls,
        }
        reply.data["files"] = outcome.files
        reply.lines += ["", *(f"{role + ':':<9}{path}" for role, path in outcome.files.items())]
        hold_to_limit(reply, outcome.solution.method, outcome.solution.nrmse, max_nrmse)


def solve(
    system: SystemArgument,
    board: Board,
    out: Annotated[Path, typer.Option(metavar="WEIGHTS.h5", help="The file to write.")],
    method: Annotated[
        str | None,
        typer.Option(metavar="M", help="nominal, paper, identified or, with a device, refined."),
    ] = None,
    device: OptionalDevice = None,
    which: Which = None,
    budget: Annotated[
        float | None,
        typer.Option(metavar="S", help="Chip time for refinement; 10 or 60 s at biological speed."),
    ] = None,
    temperature: Annotated[
        float | None, typer.Option(metavar="C", help="Interpolate between calibrations.")
    ] = None,
    seed: Seed = 0,
    force: Annotated[bool, typer.Option("--force", help="Keep unstable or bad weights.")] = False,
    split: Annotated[
        bool | None, typer.Option(help="Several populations or one; by default the better.")
    ] = None,
    lambert: Annotated[
        bool, typer.Option("--lambert", help="Map by Lambert W, for a long transport delay.")
    ] = False,
    speedup: Speedup = None,
    max_nrmse: MaxNrmse = None,
    timeout: Timeout = None,
    via: Via = None,
    as_json: Json = False,
) -> None:
    """Solve weights that make a calibrated board realise a system."""
    with command(as_json) as reply:
        from calib.cli.describe_weights import describe_solution
        from calib.jobs.solve import solve_weights
        from calib.store.board import load_board

        require_limit(max_nrmse)
        source = board if which is None else load_board(board, which)
        job = partial(
            solve_weights,
            system,
            source,
            out,
            method=method,
            device=guarded(device, timeout, via),
            budget=budget,
            seed=seed,
            force=force,
            split=split,
            lambert=lambert,
            temperature=temperature,
            scored=max_nrmse is not None and device is not None,
            speedup=speedup,
            max_nrmse=max_nrmse,
        )
        solution, out = even_if_failed(reply, job, out)
        describe_solution(reply, solution)
        reply.data["files"] = {"weights": out}
        reply.say(f"\nSaved to {out}")
        hold_to_limit(reply, solution.method, solution.nrmse, max_nrmse, force)


def deploy(
    weights: Annotated[Path, typer.Argument(help="A weights file.")],
    device: DeviceSpec,
    input_: Annotated[
        Path | None,
        typer.Option("--input", metavar="U.csv", help="Time and inputs; by default the task's."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option(metavar="Y.csv", help="For the output, one row a step.")
    ] = None,
    spikes: Annotated[
        Path | None, typer.Option(metavar="S.csv", help="For the spikes, one row each.")
    ] = None,
    smoothing: Annotated[
        float, typer.Option("--filter", metavar="S", help="A lowpass on the output.")
    ] = 0.0,
    derivatives: Annotated[
        str, typer.Option(help="Of the inputs: computed, zero, or supplied as further columns.")
    ] = "computed",
    system: Script = None,
    force: Annotated[
        bool, typer.Option("--force", help="Exit with 0 even if the run fails.")
    ] = False,
    timeout: Timeout = None,
    via: Via = None,
    as_json: Json = False,
) -> None:
    """Program a device with weights, play inputs through it, and check that run."""
    with command(as_json) as reply:
        from calib.cli.describe_checks import describe_run
        from calib.cli.describe_weights import describe_speed, describe_usage
        from calib.jobs.deploy import deploy_files

        chip = guarded(device, timeout, via)
        ran = deploy_files(
            weights, chip, input_, output, smoothing, derivatives, system, force, spikes
        )
        reply.data |= {
            "steps": ran.steps,
            "dt": ran.dt,
            "files": {role: x for role, x in (("output", output), ("spikes", spikes)) if x},
        }
        reply.say(f"Deployed {weights} and ran {ran.steps} steps of {ran.dt:g} s.")
        describe_speed(reply, ran.speedup)
        describe_run(reply, ran.run)
        describe_usage(reply, ran.usage)
        reply.say(
            f"Saved the output to {output}" if output else "Pass --output Y.csv to keep the output."
        )
        if spikes:
            reply.say(f"Saved the spikes to {spikes}")
        if ran.failure:
            reply.fail(ran.failure)

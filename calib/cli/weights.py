"""Commands that solve, run and score weights."""

from pathlib import Path
from typing import Annotated

import typer

from calib.cli.console import command
from calib.cli.options import (
    Board,
    DeviceSpec,
    Json,
    Methods,
    OptionalBoard,
    OptionalDevice,
    Readout,
    SystemArgument,
    Which,
)


def run(
    system: SystemArgument = "integrator",
    device: DeviceSpec = "analog",
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the files.")] = Path("calib-out"),
    methods: Methods = None,
    readout: Readout = None,
    as_json: Json = False,
) -> None:
    """Do the whole job: calibrate, solve, deploy and score."""
    with command(as_json) as reply:
        from calib.cli.describe import describe_calibration, describe_results, describe_usage
        from calib.jobs import whole

        outcome = whole.run(system, device, out, methods=methods, readout=readout)
        describe_calibration(reply, outcome.calibration)
        reply.say()
        describe_results(reply, outcome.results)
        describe_usage(reply, outcome.solution.usage)
        reply.data["files"] = outcome.files
        reply.lines += ["", *(f"{role + ':':<9}{path}" for role, path in outcome.files.items())]


def solve(
    system: SystemArgument,
    board: Board,
    out: Annotated[Path, typer.Option(metavar="WEIGHTS.h5", help="The file to write.")],
    method: Annotated[
        str | None,
        typer.Option(metavar="M", help="nominal, identified or, with a device, refined."),
    ] = None,
    device: OptionalDevice = None,
    which: Which = None,
    budget: Annotated[float, typer.Option(metavar="S", help="Chip time for refinement.")] = 20.0,
    seed: Annotated[int, typer.Option(help="Seeds the inputs of refinement.")] = 0,
    force: Annotated[bool, typer.Option("--force", help="Keep unstable weights.")] = False,
    split: Annotated[
        bool | None, typer.Option(help="Several populations or one; by default the better.")
    ] = None,
    lambert: Annotated[
        bool, typer.Option("--lambert", help="Map by Lambert W, for a long transport delay.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Solve weights that make a calibrated board realise a system."""
    with command(as_json) as reply:
        from calib.cli.describe import describe_solution
        from calib.jobs.weights import solve_weights
        from calib.store.board import load_board

        source = board if which is None else load_board(board, which)
        solution = solve_weights(
            system,
            source,
            out,
            method=method,
            device=device,
            budget=budget,
            seed=seed,
            force=force,
            split=split,
            lambert=lambert,
        )
        describe_solution(reply, solution)
        reply.data["files"] = {"weights": out}
        reply.say(f"\nSaved to {out}")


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
    smoothing: Annotated[
        float, typer.Option("--filter", metavar="S", help="A lowpass on the output.")
    ] = 0.0,
    derivatives: Annotated[
        str, typer.Option(help="Of the inputs: computed, zero, or supplied as further columns.")
    ] = "computed",
    as_json: Json = False,
) -> None:
    """Program a device with weights, and play inputs through it."""
    with command(as_json) as reply:
        from calib.cli.describe import describe_usage
        from calib.jobs.weights import deploy_files

        ran = deploy_files(weights, device, input_, output, smoothing, derivatives)
        reply.data |= ran | {"files": {"output": output} if output else {}}
        reply.say(f"Deployed {weights} and ran {ran['steps']} steps of {ran['dt']:g} s.")
        describe_usage(reply, ran["usage"])
        reply.say(
            f"Saved the output to {output}" if output else "Pass --output Y.csv to keep the output."
        )


def validate(
    system: Annotated[str, typer.Argument(help="A system, or a weights file to score as it is.")],
    device: DeviceSpec,
    board: OptionalBoard = None,
    methods: Methods = None,
    max_nrmse: Annotated[
        float | None, typer.Option(help="Exit with 1 if the most complete method scores worse.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Seeds the scoring inputs.")] = 0,
    as_json: Json = False,
) -> None:
    """Score methods on a device against the ideal system."""
    with command(as_json) as reply:
        from calib.cli.describe import describe_results
        from calib.jobs.validation import judged, validate_system
        from calib.store.weights import load_weights
        from devices.errors import require_range

        require_range("--max-nrmse", max_nrmse or 0, 0)
        subject = load_weights(system) if system.lower().endswith((".h5", ".hdf5")) else system
        results = validate_system(subject, device, board, methods=methods, seed=seed)
        describe_results(reply, results)
        if max_nrmse is not None:
            result = judged(results)
            reply.failed = not result.nrmse <= max_nrmse
            verdict = "FAILED: {} is above" if reply.failed else "Passed: {} is within"
            reply.say(f"\n{verdict.format(result.method)} the limit of {max_nrmse:g}.")
        reply.data["passed"] = not reply.failed

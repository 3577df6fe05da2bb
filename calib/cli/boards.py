"""Commands that make and show board files."""

from pathlib import Path
from typing import Annotated

import typer

from calib.cli.console import Reply, command
from calib.cli.options import (
    Board,
    DeviceSpec,
    Json,
    Readout,
    Seed,
    Timeout,
    Via,
    Which,
    guarded,
)

Temperature = Annotated[
    float | None, typer.Option(metavar="C", help="Record it, if the device has no sensor.")
]
Force = Annotated[bool, typer.Option("--force", help="Add it even if the file holds another chip.")]


def trim(
    device: DeviceSpec,
    board: Board,
    tau: Annotated[
        float | None,
        typer.Option(metavar="S", help="The time constant; the data sheet's by default."),
    ] = None,
    auto: Annotated[
        bool, typer.Option("--auto", help="Choose the settings at which the chip computes best.")
    ] = False,
    readout: Readout = None,
    temperature: Temperature = None,
    seed: Seed = 0,
    force: Force = False,
    timeout: Timeout = None,
    via: Via = None,
    as_json: Json = False,
) -> None:
    """Set a device's own knobs so that its neurons match or compute best, and calibrate it."""
    with command(as_json) as reply:
        from calib.cli.describe_boards import describe_calibration
        from calib.jobs import trim as job

        calibration = job.trim(
            guarded(device, timeout, via),
            board,
            tau=tau,
            auto=auto,
            readout=readout,
            temperature=temperature,
            seed=seed,
            force=force,
        )
        describe_calibration(reply, calibration)
        reply.data["files"] = {"board": board}
        reply.say(f"\nSaved to {board}")


def calibrate(
    device: DeviceSpec,
    board: Board,
    readout: Readout = None,
    stimulus: Annotated[str, typer.Option(help="multisine, prbs, step or impulse.")] = "multisine",
    effort: Annotated[float, typer.Option(help="Scales the chip time.")] = 1.0,
    temperature: Temperature = None,
    seed: Seed = 0,
    force: Force = False,
    untrimmed: Annotated[
        bool, typer.Option("--untrimmed", help="Use the knobs' defaults, not the file's settings.")
    ] = False,
    max_chip_time: Annotated[
        float | None, typer.Option(metavar="S", help="Stop before taking longer than this.")
    ] = None,
    timeout: Timeout = None,
    via: Via = None,
    as_json: Json = False,
) -> None:
    """Measure a device and add the result to its board file."""
    with command(as_json) as reply:
        from calib.cli.describe_boards import describe_calibration
        from calib.jobs import boards

        calibration = boards.calibrate(
            guarded(device, timeout, via),
            board,
            readout=readout,
            stimulus=stimulus,
            effort=effort,
            temperature=temperature,
            seed=seed,
            force=force,
            max_chip_time=max_chip_time,
            untrimmed=untrimmed,
        )
        describe_calibration(reply, calibration)
        reply.data["files"] = {"board": board}
        reply.say(f"\nSaved to {board}")


def show(
    file: Annotated[Path, typer.Argument(help="A board file or a weights file.")],
    which: Which = None,
    against: Annotated[
        str | None, typer.Option(metavar="N", help="Say what moved since this calibration.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Describe a board file or a weights file."""
    with command(as_json) as reply:
        from calib.base.file_format import kind_of
        from calib.cli import describe_boards as describe
        from calib.cli.describe_weights import describe_solution
        from calib.store.board import load_board, load_history
        from calib.store.weights import load_weights
        from calib.validate.warnings import warn_of_verdict

        reply.data["kind"] = kind_of(file)
        if reply.data["kind"] == "weights":
            solution = load_weights(file)
            describe_solution(reply, solution)
            warn_of_verdict(solution)
            return
        calibration = load_board(file, which)
        history = load_history(file)
        describe.describe_calibration(reply, calibration)
        reply.data["calibrations"] = [describe.calibration_record(past) for past in history]
        if as_json:
            reply.data["synapses"] = describe.synapse_records(calibration.synapses)
        reply.say()
        describe.describe_history(reply, history, calibration)
        if against is not None:
            from calib.cli.describe_checks import describe_drift
            from calib.jobs.drift import compare

            since = Reply()
            describe_drift(since, compare(load_board(file, against), calibration))
            reply.data["comparison"] = since.data
            reply.lines += ["", f"Against calibration {against}:", *since.lines]

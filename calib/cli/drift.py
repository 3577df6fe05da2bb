"""Commands for a board's later life."""

from pathlib import Path
from typing import Annotated

import typer

from calib.cli.console import CHECK_FAILED, command
from calib.cli.options import Board, DeviceSpec, Json, OptionalDevice, Seed, Which


def drift(
    device: DeviceSpec,
    board: Board,
    weights: Annotated[
        Path | None, typer.Option(metavar="WEIGHTS.h5", help="Say the likely effect on these.")
    ] = None,
    which: Which = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Check briefly whether a board has drifted; exit with 1 if so."""
    with command(as_json) as reply:
        from calib.cli.describe_checks import describe_drift
        from calib.jobs.drift import check_drift
        from calib.store.board import load_board

        found = check_drift(
            device, board if which is None else load_board(board, which), weights, seed=seed
        )
        describe_drift(reply, found)
        if found.drifted and not found.different_chip:
            reply.say("`calib refresh` measures what moved and brings weights up to date.")
        reply.code = CHECK_FAILED * found.drifted


def refresh(
    weights: Annotated[Path, typer.Argument(help="The weights file to bring up to date.")],
    board: Board,
    out: Annotated[Path, typer.Option(metavar="NEW.h5", help="The weights file to write.")],
    device: OptionalDevice = None,
    temperature: Annotated[
        float | None, typer.Option(metavar="C", help="Record it or, with no device, interpolate.")
    ] = None,
    system: Annotated[
        str | None,
        typer.Option(metavar="MODEL.py", help="The script that the weights were solved from."),
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Measure what has drifted, and regenerate weights."""
    with command(as_json) as reply:
        from calib.cli.describe import describe_solution
        from calib.cli.describe_checks import describe_drift
        from calib.jobs import refresh as job

        done = job.refresh(
            weights, device, board, out, temperature=temperature, system=system, seed=seed
        )
        if done.drift is not None:
            describe_drift(reply, done.drift)
            again, spent = done.calibration.settings["measured_again"], done.calibration.chip_time
            reply.data |= {"measured_again": again, "chip_time": spent}
            reply.say(
                f"\nMeasured again: {' and '.join(again) or 'nothing'}; {spent:.1f} s of chip "
                f"time in all."
            )
        reply.say(
            "Only the mixing changed." if done.decoders_kept else "The decoders were solved again."
        )
        describe_solution(reply, done.solution, rounds=False)
        reply.data |= {
            "decoders_kept": done.decoders_kept,
            "files": {"weights": out, "board": board},
        }
        reply.say(f"\nSaved to {out}")


def report(
    files: Annotated[list[Path], typer.Argument(help="Board and weights files.")],
    out: Annotated[Path, typer.Option(metavar="REPORT.html", help="The page to write.")],
    device: OptionalDevice = None,
    as_json: Json = False,
) -> None:
    """Write one self-contained HTML page on boards and weights."""
    with command(as_json) as reply:
        from calib.jobs.reports import write_report

        write_report(files, out, device=device)
        reply.data["files"] = {"report": out}
        reply.say(f"Saved to {out}")

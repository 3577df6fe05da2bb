"""Commands that check a board for drift, and bring its weights up to date."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from calib.cli.console import CHECK_FAILED, command
from calib.cli.limits import even_if_failed, hold_to_limit, require_limit
from calib.cli.options import (
    Board,
    DeviceSpec,
    Json,
    MaxNrmse,
    OptionalDevice,
    Script,
    Seed,
    Timeout,
    Via,
    Which,
    guarded,
)


def drift(
    device: DeviceSpec,
    board: Board,
    weights: Annotated[
        Path | None, typer.Option(metavar="WEIGHTS.h5", help="Count drift from their calibration.")
    ] = None,
    which: Which = None,
    seed: Seed = 0,
    timeout: Timeout = None,
    via: Via = None,
    as_json: Json = False,
) -> None:
    """Check briefly whether a board has drifted; exit with 1 if so."""
    with command(as_json) as reply:
        from calib.cli.describe_checks import describe_drift
        from calib.jobs.drift import check_drift
        from calib.store.board import load_board

        found = check_drift(
            guarded(device, timeout, via),
            board if which is None else load_board(board, which),
            weights,
            seed=seed,
        )
        describe_drift(reply, found)
        if found.drifted and not found.different_chip:
            reply.say("`calib refresh` measures what moved and brings weights up to date.")
        reply.code = CHECK_FAILED if found.drifted else 0


def refresh(
    weights: Annotated[Path, typer.Argument(help="The weights file to bring up to date.")],
    board: Board,
    out: Annotated[Path, typer.Option(metavar="NEW.h5", help="The weights file to write.")],
    device: OptionalDevice = None,
    temperature: Annotated[
        float | None, typer.Option(metavar="C", help="Record it or, with no device, interpolate.")
    ] = None,
    system: Script = None,
    max_nrmse: MaxNrmse = None,
    seed: Seed = 0,
    timeout: Timeout = None,
    via: Via = None,
    as_json: Json = False,
) -> None:
    """Measure what has drifted, and regenerate weights."""
    with command(as_json) as reply:
        from calib.base.text import chip_seconds
        from calib.cli.describe_checks import describe_drift
        from calib.cli.describe_weights import describe_solution
        from calib.jobs import refresh as job

        require_limit(max_nrmse)
        refreshing = partial(
            job.refresh,
            weights,
            guarded(device, timeout, via),
            board,
            out,
            temperature=temperature,
            system=system,
            seed=seed,
            max_nrmse=max_nrmse,
        )
        done, out = even_if_failed(reply, refreshing, out)
        if done.drift is not None:
            describe_drift(reply, done.drift)
            again = done.calibration.settings["measured_again"]
            spent = done.calibration.chip_time
            reply.data |= {"measured_again": again, "chip_time": spent}
            parts = (
                f"Measured again: {' and '.join(again)}"
                if again
                else "No neuron was measured again"
            )
            reply.say(f"\n{parts}; {chip_seconds(spent)} of chip time in all.")
        if done.old_weights_kept:
            reply.say("The new weights were worse, so the old ones are kept.")
        elif done.decoders_kept:
            reply.say("The weights have kept their decoders.")
        else:
            reply.say("The decoders were solved again.")
        describe_solution(reply, done.solution, rounds=False)
        reply.data |= {
            "decoders_kept": done.decoders_kept,
            "old_weights_kept": done.old_weights_kept,
            "files": {"weights": out, "board": board},
        }
        reply.say(f"\nSaved to {out}")
        hold_to_limit(reply, done.solution.method, done.solution.nrmse, max_nrmse)

"""What every command shares: progress and warnings on stderr, the result on stdout, exit codes."""

import json
import math
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field
from typing import Any

import typer

from calib.base.errors import (
    CalibError,
    CalibWarning,
    CheckError,
    DeviceError,
    error_summary,
    is_interruption,
)

# Exit codes.
CHECK_FAILED = 1
BAD_INPUT = 2
DEVICE_FAILED = 3
INTERNAL_FAULT = 70
INTERRUPTED = 130


@dataclass
class Reply:
    """A command's result, both as JSON and as lines for people."""

    data: dict[str, Any] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    code: int = 0
    warnings: list[str] = field(default_factory=list)

    def say(self, line: str = "") -> None:
        """Add a line."""
        self.lines.append(line)

    def fail(self, problem: str) -> None:
        """Have the command fail its check, though it has a result to show."""
        self.data["error"] = problem
        self.code = CHECK_FAILED

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Add aligned columns."""
        cells = [list(header), *([str(cell) for cell in row] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*cells)]
        cells.insert(1, ["-" * width for width in widths])
        self.lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


@contextmanager
def command(as_json: bool) -> Iterator[Reply]:
    """Run a command's body, and turn what it raises into a message and an exit code."""
    reply = Reply()
    notes = reply.warnings

    def show(message: Warning | str, *_: object) -> None:
        if str(message) not in notes:
            notes.append(str(message))
            from tqdm import tqdm

            with tqdm.external_write_mode(sys.stderr, nolock=True):  # It steps aside for the line.
                _print(f"warning: {message}", sys.stderr)

    try:
        # Whatever a driver prints must not end up in the JSON.
        with redirect_stdout(sys.stderr), _progress_bars(), warnings.catch_warnings():
            warnings.simplefilter("always", CalibWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield reply
    except (Exception, KeyboardInterrupt) as error:
        problem, code = _explain(error)
        if code == INTERNAL_FAULT and os.environ.get("CALIB_DEBUG"):
            raise
        reply = Reply({"error": problem}, code=code)
    if as_json:
        print(json.dumps(_plain(reply.data | {"warnings": notes}), allow_nan=False))
    elif reply.lines:
        _print("\n".join(reply.lines), sys.stdout)
    if "error" in reply.data:
        sys.stdout.flush()
        _print(f"error: {reply.data['error']}", sys.stderr)
    if reply.code:
        raise typer.Exit(reply.code)


def _explain(error: BaseException) -> tuple[str, int]:
    """Return the message and the exit code for what ended a command."""
    if is_interruption(error):
        return "interrupted; calibrate, trim and refresh resume if run again.", INTERRUPTED
    if isinstance(error, DeviceError):
        return str(error), DEVICE_FAILED
    if isinstance(error, CheckError):
        return str(error), CHECK_FAILED
    if isinstance(error, CalibError | OSError):
        return str(error), BAD_INPUT
    if isinstance(error, MemoryError):
        return "the job needs more memory than this machine has.", BAD_INPUT
    # A script must not take a fault of ours for a failed check, so it has its own code.
    return f"internal fault ({error_summary(error)}); CALIB_DEBUG=1 shows where.", INTERNAL_FAULT


def _print(text: str, stream: Any) -> None:
    """Print text from users' files without letting it steer the terminal."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)
    print(text.encode(encoding, "replace").decode(encoding), file=stream)


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


@contextmanager
def _progress_bars() -> Iterator[None]:
    """Show a bar on a terminal; in a log, name each stage once."""
    from calib.base.progress import listening
    from calib.base.progress_bar import overall_bar

    named: set[str] = set()

    def name_stage(stage: str, _: float) -> None:
        if stage not in named:
            named.add(stage)
            _print(f"{stage}...", sys.stderr)

    with overall_bar(True) if sys.stderr.isatty() else listening(name_stage):
        yield

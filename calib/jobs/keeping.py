"""Writing new weights without losing good ones."""

from pathlib import Path

from calib.base.errors import CheckError, InputError
from calib.base.files import PathLike
from calib.solve.solution import Solution
from calib.store.weights import load_weights, save_weights


def holds_usable_weights(path: PathLike) -> bool:
    """Return whether there is a weights file whose verdict is not bad."""
    try:
        return load_weights(path).verdict != "bad"
    except InputError:  # There is none, or it is damaged.
        return False


def save_doubtful(out: PathLike, solution: Solution) -> Path:
    """Write weights that failed or were not proven: beside `out`, if usable ones are there."""
    path = Path(out)
    if holds_usable_weights(path):
        path = path.with_name(f"{path.stem}.failed{path.suffix}")
    save_weights(path, solution)
    return path


class FailedWeights(CheckError):
    """New weights failed their check. `path` is where they were written, if anywhere."""

    path: Path | None = None

    @classmethod
    def of(
        cls, solution: Solution, limit: float | None, out: PathLike | None, output: object
    ) -> "FailedWeights":
        """Write the weights where they replace no usable ones, and return the error to raise."""
        fault = "are bad" if limit is None else f"miss the limit of {limit:g}"
        text = f"the {solution.method} weights for {solution.system.name} {fault}"
        text += f": {solution.describe_error()}."
        path = None if out is None else save_doubtful(out, solution)
        if out is not None and path != Path(out):
            text += f" {out} is left as it was, and they are in {path}."
        error = cls(text, output)
        error.path = path
        return error

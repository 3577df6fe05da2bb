"""The yardstick: drawn chips.

Each of 60 draws is a chip and a job, made from one seed. `benchmarks/README.md` says what is drawn.
The chip is calibrated, and the job is solved with no options: from the board alone, and refined.

The first rows give the median and the ninth decile of the held-out error on sound chips, with the
number of draws. A refusal counts as an error of 1.

The verdicts are over all draws and both methods, and are held against the error on the task.
Weights are deployed from their file alone, and once more after the chip has warmed, aged or been
swapped. In half of the draws the task is passed as a user's own input.
"""

from collections.abc import Iterator

from benchmarks.harness import Row
from benchmarks.yardstick import records
from benchmarks.yardstick.figures import error_rows, verdict_rows

# Work on other draws than these. Once these have guided a change, quote fresh ones.
QUOTED_DRAWS = range(9000, 9060)


def rows() -> Iterator[Row]:
    """Yield the figures, and keep each draw's outcome as the baseline."""
    outcomes = records.outcomes_of(QUOTED_DRAWS)
    records.write(records.BASELINE, outcomes)
    yield from error_rows(outcomes)
    yield from verdict_rows(outcomes)

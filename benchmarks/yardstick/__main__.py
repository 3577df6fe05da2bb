"""``python -m benchmarks.yardstick`` runs some draws, and pairs them with another commit's."""

import argparse
from pathlib import Path

from benchmarks.harness import table
from benchmarks.yardstick import figures, records


def draws(text: str) -> range:
    """Return the draws that "7" or "0-23" names."""
    first, _, last = text.partition("-")
    if not (named := range(int(first), int(last or first) + 1)):
        raise ValueError(text)
    return named


def main() -> None:
    """Print each draw, and then the figures."""
    parser = argparse.ArgumentParser("python -m benchmarks.yardstick", description=__doc__)
    parser.add_argument("draws", type=draws, nargs="?", default="0-23", help="by default 0-23")
    parser.add_argument("--against", help="a commit, or a file of outcomes")
    parser.add_argument("--save", type=Path, help="a file for the outcomes")
    parser.add_argument("--records", type=Path, default=records.RECORDS, help="to resume from")
    given = parser.parse_args()
    if given.against is None:
        before = None
    elif Path(given.against).is_file():
        before = list(records.read(Path(given.against)).values())
    else:
        before = records.outcomes_at(given.against, given.draws)
    after = records.outcomes_of(given.draws, given.records)
    if given.save:
        records.write(given.save, after)
    if before is None:
        parts = [
            figures.draw_table(after),
            table([*figures.error_rows(after), *figures.verdict_rows(after)]),
        ]
    elif pairs := figures.paired(before, after):
        parts = [f"{len(pairs)} of {len(after)} draws have the same chip and job in both."]
        parts += [figures.pair_table(pairs), table(list(figures.change_rows(pairs)))]
        for name, side in zip(("Before:", "After:"), zip(*pairs)):
            parts += [name, table([*figures.error_rows(side), *figures.verdict_rows(side)])]
    else:
        parser.exit(1, f"no draw has the same chip and job as in {given.against}.\n")
    print(*parts, sep="\n\n")


if __name__ == "__main__":
    main()

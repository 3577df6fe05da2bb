"""Outcomes on disk, one line for each draw, so that a stopped run resumes and two can be paired."""

import hashlib
import io
import json
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterable
from pathlib import Path

from joblib import Parallel, delayed

from benchmarks.pages import ROOT
from benchmarks.yardstick.outcomes import METHODS, Outcome, measure

RECORDS = ROOT / ".yardstick"
BASELINE = ROOT / "benchmarks" / "results" / "yardstick.jsonl"
# An outcome is used again only while these files are unchanged.
_SOURCES = (
    "calib/**/*.py",
    "devices/**/*.py",
    "benchmarks/held_out.py",
    "benchmarks/troubled_chip.py",
    *(f"benchmarks/yardstick/{name}.py" for name in ("chips", "jobs", "outcomes")),
)


def read(path: Path) -> dict[int, Outcome]:
    """Return a file's outcomes by their draws. A line that was cut short is left out."""
    lines = path.read_text("utf-8").splitlines(keepends=True) if path.exists() else []
    outcomes = (Outcome.from_json(json.loads(line)) for line in lines if line.endswith("\n"))
    return {outcome.number: outcome for outcome in outcomes}


def _line(outcome: Outcome) -> str:
    return json.dumps(outcome) + "\n"


def write(path: Path, outcomes: Iterable[Outcome]) -> None:
    """Replace a file by one with these outcomes."""
    draft = path.with_suffix(".draft")
    draft.write_text("".join(map(_line, outcomes)), "utf-8")
    draft.replace(path)


def _fingerprint() -> str:
    sources = sorted(path for pattern in _SOURCES for path in ROOT.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def outcomes_of(draws: range, folder: Path = RECORDS, jobs: int = -1) -> list[Outcome]:
    """Return these draws' outcomes on this checkout. Only those not yet in `folder` are run."""
    folder.mkdir(exist_ok=True)
    path = folder / f"{_fingerprint()}.jsonl"
    found = read(path)
    write(path, found.values())
    work = (delayed(measure)(number) for number in draws if number not in found)
    for outcome in Parallel(jobs, batch_size=1, return_as="generator_unordered")(work):
        with path.open("a", encoding="utf-8") as file:
            file.write(_line(outcome))
        found[outcome.number] = outcome
        errors = " / ".join(f"{outcome.error(method):.3f}" for method in METHODS)
        print(f"draw {outcome.number}: {errors}, in {outcome.seconds:.0f} s", file=sys.stderr)
    return [found[number] for number in draws]


def outcomes_at(commit: str, draws: range) -> list[Outcome]:
    """Return these draws' outcomes by another commit's own code, in a scratch copy of it."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f'"{commit}" is neither a file of outcomes nor a commit.')
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tree:
            tree.extractall(folder, filter="data")
        if not Path(folder, "benchmarks", "yardstick").is_dir():
            sys.exit(f"commit {commit} has no yardstick.")
        saved = Path(folder, "outcomes.jsonl")
        command = [sys.executable, "-m", "benchmarks.yardstick", f"{draws[0]}-{draws[-1]}"]
        options = ["--records", str(RECORDS), "--save", str(saved)]
        subprocess.run([*command, *options], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return list(read(saved).values())

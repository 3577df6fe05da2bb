"""The HTML report: one page that needs no other file."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from calib.base.text import now, seconds, tally
from calib.base.version import VERSION
from calib.identify.calibration import Calibration
from calib.report import board_figures
from calib.report.figures import output_figure, render
from calib.report.recording_figures import waveform_fits
from calib.solve.solution import Solution

# Errors above these make the verdict a caution, and then a failure.
_FAIR, _POOR = 0.1, 0.5
_LISTED_IDS = 24
MEANINGS = {
    "dead": "no response, or a rate that does not follow the drive",
    "noisy": "the gain or c1/c0 is too uncertain",
    "saturated": "the readout clips",
    "nonlinear": "no linear model explains the response",
    "undersampled": "the time constant is below the sample step",
    "unsettled": "the response outlasts the measurement",
    "untuned": "no tuning curve was given for it",
    "unseparated": "the voltage does not tell the membrane from the synapse",
}


@dataclass
class _Section:
    title: str
    text: str = ""
    header: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    images: list[str] = field(default_factory=list)


def _image(figure: Figure) -> list[str]:
    return [base64.b64encode(render(figure)).decode()]


def build_page(
    boards: Sequence[tuple[Calibration, list[Calibration]]], solutions: Sequence[Solution]
) -> str:
    """Return the page for boards, each a calibration with its history, and for weights."""
    verdicts = [*map(_weights_verdict, solutions), *(_board_verdict(board) for board, _ in boards)]
    latest = {board.info.board_id: board.id for board, _ in boards}
    verdicts[:0] = [
        (
            "caution",
            f"The weights for {s.system.name} are not from the board's latest calibration; "
            f"refresh them.",
        )
        for s in solutions
        if latest.get(s.info.board_id, s.calibration_id) != s.calibration_id
        and "@" not in s.calibration_id
    ]
    chapters = [
        (f"Board {board.info.board_id}", _board_sections(board, past)) for board, past in boards
    ]
    chapters += [(f"Weights for {s.system.name}", _weights_sections(s)) for s in solutions]
    names = dict.fromkeys(
        [b.info.board_id for b, _ in boards] + [s.info.board_id for s in solutions]
    )
    pages = Environment(
        loader=PackageLoader("calib.report", "."), autoescape=True, undefined=StrictUndefined
    )
    return pages.get_template("page.html.j2").render(
        title=", ".join(names), verdicts=verdicts, chapters=chapters, date=now(), version=VERSION
    )


def _board_verdict(calibration: Calibration) -> tuple[str, str]:
    synapses = calibration.synapses
    share, lags = synapses.ok.mean(), synapses.lag[synapses.ok]
    text = f'Board "{calibration.info.board_id}": '
    text += f"{len(lags):,} of {len(synapses):,} neurons can be used"
    if len(lags):
        spread = lags.std() / abs(lags.mean())
        text += f"; c1/c0 is {seconds(lags.mean(), 3)} ± {spread:.0%} over the chip"
    return ("good" if share > 0.9 else "caution" if share > 0.5 else "bad"), f"{text}."


def _weights_verdict(solution: Solution) -> tuple[str, str]:
    name, errors = (
        f"{solution.system.name}, {solution.method}",
        {r.method: r.nrmse for r in solution.results},
    )
    if solution.method not in errors:
        return (
            "caution",
            f"{name}: not yet run on the device; pass --device to the report to score it.",
        )
    error = errors[solution.method]
    text = f"{name}: NRMSE {error:.3f} on the device"
    if solution.method != "nominal" and "nominal" in errors:
        text += f", against {errors['nominal']:.3f} with the data sheet's synapses"
    return ("good" if error <= _FAIR else "caution" if error <= _POOR else "bad"), f"{text}."


def _board_sections(calibration: Calibration, history: list[Calibration]) -> list[_Section]:
    synapses, info = calibration.synapses, calibration.info
    facts = f"Calibration {calibration.id} of {calibration.date}, {calibration.readout} readout"
    facts += f", {calibration.chip_time:.1f} s of chip time" * bool(calibration.chip_time)
    facts += "." if info.temperature is None else f", at {info.temperature:g} °C."
    some = synapses.ok.any()
    sections = [
        _Section(
            "Parameters",
            facts,
            images=_image(board_figures.distributions(calibration)) if some else [],
        )
    ]
    if len(synapses) >= 16:
        text = "Neurons row by row in the device's order; white cells cannot be used."
        sections.append(
            _Section("Chip map", text, images=_image(board_figures.chip_map(calibration)))
        )
    faults = []
    for status, count in synapses.counts().items():
        ids = synapses.ids[synapses.status == status]
        more = f" and {count - _LISTED_IDS:,} more" * (count > _LISTED_IDS)
        faults += [
            (status, f"{count:,}", MEANINGS.get(status, ""), ", ".join(ids[:_LISTED_IDS]) + more)
        ] * (status != "ok")
    sections.append(
        _Section(
            "Faulty neurons",
            "" if faults else "None.",
            ("status", "count", "meaning", "ids"),
            faults,
        )
    )
    if calibration.recordings:
        sections.append(
            _Section("Fits", images=_image(waveform_fits(synapses, calibration.recordings)))
        )
    elif calibration.evidence is not None and board_figures.examples(synapses):
        text = "Where noise is all that is left, nearly every residual lies under the dashed line."
        sections.append(
            _Section("Fits", text, images=_image(board_figures.spectral_fits(calibration)))
        )
    if calibration.tuning is not None and some:
        text = "A sample of the usable neurons."
        sections.append(
            _Section("Tuning curves", text, images=_image(board_figures.tuning_curves(calibration)))
        )
    rows = [
        (
            number,
            past.date,
            past.readout,
            "" if past.info.temperature is None else f"{past.info.temperature:g} °C",
            tally(past.synapses.counts()),
            seconds(np.median(past.synapses.lag[past.synapses.ok]))
            if past.synapses.ok.any()
            else "",
        )
        for number, past in enumerate(history, 1)
    ]
    header = ("calibration", "date", "readout", "temperature", "neurons", "median c1/c0")
    drift = _Section("Drift over time", "There is only one calibration so far.", header, rows)
    if len(history) > 1:
        drift.text, drift.images = (
            "Since the first calibration.",
            _image(board_figures.history_figure(history)),
        )
    return [*sections, drift]


def _weights_sections(solution: Solution) -> list[_Section]:
    used = int((solution.layout.population >= 0).sum())
    facts = (
        f'Made on {solution.date} for board "{solution.info.board_id}" from calibration '
        f"{solution.calibration_id}: {used:,} neurons, {len(solution.weights.decoders)} channels."
    )
    scores = [(result.method, f"{result.nrmse:.4f}") for result in solution.results]
    images = _image(output_figure(solution.results)) if scores else []
    sections = [_Section("Output against the ideal", facts, ("method", "NRMSE"), scores, images)]
    if solution.rounds:
        rows = [
            (
                r.number,
                r.change,
                f"{r.error_before:.4f}",
                f"{r.error_after:.4f}",
                "yes" if r.kept else "no",
            )
            for r in solution.rounds
        ]
        text = "Each round is judged on training inputs that it was not fitted to."
        sections.append(
            _Section(
                "Refinement", text, ("round", "corrects", "error before", "after", "kept"), rows
            )
        )
    if solution.notes:
        sections.append(_Section("Warnings", rows=[(note,) for note in solution.notes]))
    return sections

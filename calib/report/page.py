"""The HTML report: one page that needs no other file."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from calib.base.text import (
    first_few,
    in_hertz,
    now,
    seconds,
    speed_in_words,
    tally,
    time_and_calls,
)
from calib.base.version import VERSION
from calib.identify.crossbar.findings import describe_check, findings
from calib.model.calibration import Calibration
from calib.model.measurements import BenchResponse
from calib.model.synapses import STATUS_MEANINGS, Synapses
from calib.report import board_figures, operating_point
from calib.report.crossbar_figures import connections_figure
from calib.report.figures import output_figure, render
from calib.report.recording_figures import waveform_fits
from calib.report.term_figures import further_terms_figure
from calib.report.trim_figures import before_and_after
from calib.report.trim_summary import MEANINGS, TABLE_HEADER, missed_targets, table_rows
from calib.report.verdicts import all_verdicts
from calib.solve.crossbar.solution import CrossbarSolution
from calib.solve.solution import Solution

_LISTED_IDS = 24

_MIN_MAPPED_NEURONS = 16


@dataclass
class _Section:
    title: str
    text: str = ""
    header: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    figure: Figure | None = None

    def __post_init__(self) -> None:
        self.picture = render(self.figure) if self.figure else b""
        self.image = base64.b64encode(self.picture).decode()


class Page(NamedTuple):
    """The report, and for each set of weights its output as a PNG, empty if it has no scores."""

    html: str
    output_pictures: list[bytes]


def build_page(
    boards: Sequence[tuple[Calibration, list[Calibration]]], solutions: Sequence[Solution]
) -> Page:
    """Return the page for boards, each a calibration with its history, and for weights."""
    verdicts = all_verdicts([board for board, _ in boards], solutions)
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
    html = pages.get_template("page.html.j2").render(
        title=", ".join(names), verdicts=verdicts, chapters=chapters, date=now(), version=VERSION
    )
    return Page(html, [sections[0].picture for _, sections in chapters[len(boards) :]])


def _board_sections(calibration: Calibration, history: list[Calibration]) -> list[_Section]:
    receptors = calibration.by_receptor()
    sections = _operating_point_sections(calibration) + _trim_sections(calibration)
    for name, own in receptors.items():
        if "fast" in own.synapses.counts() and not own.synapses.ok.any():
            sections.append(_Section(f"Not used: {name}", f"Here {STATUS_MEANINGS['fast']}."))
            continue
        of_one = [_parameters(own)]
        if len(own.synapses) >= _MIN_MAPPED_NEURONS:
            text = "Neurons row by row in the device's order; white cells cannot be used."
            of_one.append(_Section("Chip map", text, figure=board_figures.chip_map(own)))
        of_one.append(_faulty_neurons(own.synapses))
        for section in of_one:
            section.title += f": {name}" if name else ""
        sections += of_one
    if calibration.info.crossbar is not None:
        sections.append(_further_terms(calibration))
    # What follows is the same for all receptors that can be used.
    calibration = max(receptors.values(), key=lambda own: own.synapses.ok.any())
    synapses = calibration.synapses
    responses: list[BenchResponse] = [*calibration.recordings, *calibration.frequency_responses]
    if responses:
        sections.append(_Section("Fits", figure=waveform_fits(synapses, responses)))
    elif calibration.evidence is not None and board_figures.examples(synapses):
        text = "Where noise is all that is left, nearly every residual lies under the dashed line."
        sections.append(_Section("Fits", text, figure=board_figures.spectral_fits(calibration)))
    if calibration.tuning is not None and synapses.ok.any():
        figure = board_figures.tuning_curves(calibration)
        sections.append(_Section("Tuning curves", "A sample of the usable neurons.", figure=figure))
        sections.append(_responses_in_time(calibration))
    return [*sections, _drift_over_time(history)]


def _further_terms(calibration: Calibration) -> _Section:
    found = findings(calibration)
    text = "Each term was kept because held-out runs showed it."
    if not found:
        text = "Held-out runs showed no departure from linear synapses with one pole."
    return _Section(
        "Beyond linear synapses",
        f"{text} {describe_check(calibration)}",
        ("term", "what was found") if found else (),
        list(found.items()),
        further_terms_figure(calibration) if found else None,
    )


def _operating_point_sections(calibration: Calibration) -> list[_Section]:
    if (record := calibration.operating_point) is None:
        return []
    text = f"The knobs were set to compute best. {operating_point.describe_limits(record)}"
    errors = operating_point.error_rows(record)
    return [
        _Section(
            "Operating point", text, operating_point.KNOB_HEADER, operating_point.knob_rows(record)
        ),
        _Section("What that is expected to buy", "", operating_point.ERROR_HEADER, errors),
    ]


def _trim_sections(calibration: Calibration) -> list[_Section]:
    if (record := calibration.trim) is None:
        return []
    text = (
        "The chip's own knobs were set from spikes, and all that follows was measured under them."
    )
    sections = [_Section("Trim", text, TABLE_HEADER, table_rows(record), before_and_after(record))]
    rows = [
        (title, f"{len(ids):,}", MEANINGS[reason], first_few(ids, _LISTED_IDS))
        for title, reason, ids in missed_targets(record, calibration.ids)
    ]
    if rows:
        sections.append(_Section("Missed targets", "", ("", "count", "why", "ids"), rows))
    return sections


def _responses_in_time(calibration: Calibration) -> _Section:
    title = "Dynamic responses"
    if calibration.tuning is None or (dynamics := calibration.tuning.dynamics) is None:
        text = "Not measured. Weights from this calibration alone use the static curves."
        return _Section(title, text)
    text = (
        f"Rates depend on how the current moves. That was measured up to {in_hertz(dynamics.band)}."
        " The error on held-out input is that of the summed rate of many neurons."
    )
    return _Section(title, text, figure=board_figures.responses_in_time(calibration))


def _parameters(calibration: Calibration) -> _Section:
    facts = [
        f"Calibration {calibration.id} of {calibration.date}",
        f"{calibration.readout} readout",
    ]
    if calibration.chip_time:
        facts.append(time_and_calls(calibration.chip_time, calibration.calls))
    if calibration.info.temperature is not None:
        facts.append(f"at {calibration.info.temperature:g} °C")
    figure = board_figures.distributions(calibration) if calibration.synapses.ok.any() else None
    return _Section("Parameters", f"{', '.join(facts)}.", figure=figure)


def _faulty_neurons(synapses: Synapses) -> _Section:
    rows = []
    for status, count in synapses.counts().items():
        if status != "ok":
            ids = first_few(synapses.ids[synapses.status == status], _LISTED_IDS)
            rows.append((status, f"{count:,}", STATUS_MEANINGS.get(status, ""), ids))
    header = ("status", "count", "meaning", "ids")
    return _Section("Faulty neurons", "" if rows else "None.", header, rows)


def _drift_over_time(history: list[Calibration]) -> _Section:
    rows = []
    for number, past in enumerate(history, 1):
        synapses = past.synapses
        temperature = "" if past.info.temperature is None else f"{past.info.temperature:g} °C"
        lag = seconds(np.median(synapses.lag[synapses.ok])) if synapses.ok.any() else ""
        rows.append((number, past.date, past.readout, temperature, tally(synapses.counts()), lag))
    header = ("calibration", "date", "readout", "temperature", "neurons", "median c1/c0")
    if len(history) == 1:
        return _Section("Drift over time", "There is only one calibration so far.", header, rows)
    figure = board_figures.history_figure(history)
    return _Section("Drift over time", "Since the first calibration.", header, rows, figure)


def _weights_sections(solution: Solution) -> list[_Section]:
    used = int(solution.layout.used.sum())
    facts = (
        f'Made on {solution.date} for board "{solution.info.board_id}" from calibration '
        f"{solution.calibration_id}: {used:,} neurons, {solution.program.describe_size()}."
    )
    if solution.info.speedup != 1:
        facts += f" {speed_in_words(solution.info.speedup)}"
    if solution.expected_nrmse is not None:
        facts += f" Expected NRMSE, from the calibration: about {solution.expected_nrmse:.2g}."
    scores = [(result.method, f"{result.nrmse:.4f}") for result in solution.results]
    figure = output_figure(solution.results) if scores else None
    sections = [_Section("Output against the ideal", facts, ("method", "NRMSE"), scores, figure)]
    if isinstance(solution, CrossbarSolution):
        sections.append(_Section("Connections", figure=connections_figure(solution)))
    if solution.rounds:
        text = "Each round's error is measured on fresh trials, so it scatters."
        header = ("round", "corrects", "error before", "after", "kept")
        sections.append(
            _Section("Refinement", text, header, [r.summary() for r in solution.rounds])
        )
    if solution.notes:
        sections.append(_Section("Warnings", rows=[(note,) for note in solution.notes]))
    return sections

"""The HTML report: one page that needs no other file."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from calib.base.arrays import take
from calib.base.text import (
    first_few,
    in_hertz,
    now,
    seconds,
    speed_in_words,
    time_and_calls,
)
from calib.base.version import VERSION
from calib.identify.crossbar.findings import describe_check, findings
from calib.model.calibration import Calibration
from calib.model.measurements import BenchResponse
from calib.model.synapses import STATUS_MEANINGS
from calib.report import board_figures, operating_point
from calib.report.chip_map import chip_map
from calib.report.crossbar_figures import connections_figure
from calib.report.figures import output_figure, render
from calib.report.fit_figures import rate_fits, spectral_fits
from calib.report.recording_figures import waveform_fits
from calib.report.term_figures import further_terms_figure
from calib.report.trim_figures import before_and_after
from calib.report.trim_summary import MEANINGS, TABLE_HEADER, missed_targets, table_rows
from calib.report.verdicts import all_verdicts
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
    outputs = [_output(solution) for solution in solutions]
    chapters = [
        *(
            (f"What the chip did: {s.system.name}", [x])
            for s, x in zip(solutions, outputs)
            if x.image
        ),
        *((f"Board {b.info.board_id}", _board_sections(b, past)) for b, past in boards),
        *((f"Weights for {s.system.name}", _making_of(s)) for s in solutions),
    ]
    names = dict.fromkeys(
        [b.info.board_id for b, _ in boards] + [s.info.board_id for s in solutions]
    )
    pages = Environment(
        loader=PackageLoader("calib.report", "."), autoescape=True, undefined=StrictUndefined
    )
    html = pages.get_template("page.html.j2").render(
        title=", ".join(names), verdicts=verdicts, chapters=chapters, date=now(), version=VERSION
    )
    return Page(html, [section.picture for section in outputs])


def _board_sections(calibration: Calibration, history: list[Calibration]) -> list[_Section]:
    receptors = [own for own in calibration.by_receptor().values() if own.synapses.ok.any()]
    sections = [_parameters(calibration, receptors), *_faults(calibration), *_fits(calibration)]
    if len(calibration.ids) >= _MIN_MAPPED_NEURONS and (figure := chip_map(receptors)):
        text = "Neurons row by row in the device's order; white cells cannot be used."
        sections.insert(1, _Section("Chip map", text, figure=figure))
    if calibration.info.crossbar is not None:
        sections.append(_further_terms(calibration))
    if calibration.tuning is not None and receptors:  # All receptors share their neuron's soma.
        figure = board_figures.tuning_curves(receptors[0])
        sections.append(_Section("Tuning curves", "A sample of the usable neurons.", figure=figure))
        sections += _dynamic_responses(receptors[0])
    sections += _operating_point_sections(calibration) + _trim_sections(calibration)
    return sections + _drift_over_time(history)


def _fits(calibration: Calibration) -> list[_Section]:
    synapses, check = calibration.synapses, calibration.network_check
    responses: list[BenchResponse] = [*calibration.recordings, *calibration.frequency_responses]
    if responses:
        return [_Section("Fits", figure=waveform_fits(synapses, responses))]
    if check is not None and check.fits is not None:
        text = "Rates in a network that the model was not fitted to, given the chip's own spikes."
        return [_Section("Fits", text, figure=rate_fits(check.fits))]
    if calibration.evidence is not None and synapses.ok.any():
        text = "Usable synapses, ranked by how far the model misses their measured response."
        return [_Section("Fits", text, figure=spectral_fits(calibration))]
    return []


def _further_terms(calibration: Calibration) -> _Section:
    found = findings(calibration)
    text = "Each term was kept because held-out runs showed it."
    if not found:
        text = "Held-out runs showed no departure from linear synapses with one pole."
    return _Section(
        "Beyond linear synapses",
        f"{text} {describe_check(calibration)}",
        (),
        [(sentence,) for sentence in found.values()],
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


def _dynamic_responses(calibration: Calibration) -> list[_Section]:
    if calibration.tuning is None or (dynamics := calibration.tuning.dynamics) is None:
        return []
    text = (
        f"Rates depend on how the current moves. That was measured up to {in_hertz(dynamics.band)}."
        " The error on held-out input is that of the summed rate of many neurons."
    )
    figure = board_figures.dynamic_responses(calibration)
    return [_Section("Dynamic responses", text, figure=figure)]


def _parameters(calibration: Calibration, receptors: list[Calibration]) -> _Section:
    facts = [
        f"Calibration {calibration.id} of {calibration.date}",
        f"{calibration.readout} readout",
    ]
    if calibration.chip_time:
        facts.append(time_and_calls(calibration.chip_time, calibration.calls))
    if calibration.info.temperature is not None:
        facts.append(f"at {calibration.info.temperature:g} °C")
    is_many = len(calibration.ids) >= _MIN_MAPPED_NEURONS
    if is_many or not receptors:
        varies = any(map(board_figures.varying_parameters, receptors))
        figure = board_figures.distributions(*receptors) if varies else None
        return _Section("Synapses", f"{', '.join(facts)}.", figure=figure)
    rows = [
        (name, f"{seconds(lag)} ± {seconds(error, 2)}", f"{gain:.4g}")
        for x in (take(own.synapses, own.synapses.ok) for own in receptors)
        for name, lag, error, gain in zip(x.ids, x.lag, x.lag_error, x.gain)
    ]
    return _Section("Synapses", f"{', '.join(facts)}.", ("id", "c1/c0", "gain"), rows)


def _faults(calibration: Calibration) -> list[_Section]:
    rows = []
    for name, own in calibration.by_receptor().items():
        counts = own.synapses.counts()
        if "fast" in counts and "ok" not in counts:  # No other status of this receptor matters.
            rows.append((f"{name} fast", "all", STATUS_MEANINGS["fast"], ""))
            continue
        for status, count in counts.items():
            if status != "ok":
                ids = own.synapses.ids[own.synapses.status == status]
                listed = first_few(ids, _LISTED_IDS)
                meaning = STATUS_MEANINGS.get(status, "")
                rows.append((f"{name} {status}".strip(), f"{count:,}", meaning, listed))
    header = ("status", "count", "meaning", "ids")
    return [_Section("Synapses that are not used", "", header, rows)] if rows else []


def _drift_over_time(history: list[Calibration]) -> list[_Section]:
    if len(history) == 1:
        return []
    rows = []
    for number, past in enumerate(history, 1):
        synapses = past.synapses
        temperature = "" if past.info.temperature is None else f"{past.info.temperature:g} °C"
        lag = seconds(np.median(synapses.lag[synapses.ok])) if synapses.ok.any() else ""
        usable = f"{past.usable.sum():,} of {past.info.n_neurons:,}"
        rows.append((number, past.date, past.readout, temperature, usable, lag))
    header = ("calibration", "date", "readout", "temperature", "usable neurons", "median c1/c0")
    figure = board_figures.history_figure(history)
    return [_Section("Drift over time", "Since the first calibration.", header, rows, figure)]


def _output(solution: Solution) -> _Section:
    text = speed_in_words(solution.info.speedup) if solution.info.speedup != 1 else ""
    figure = output_figure(solution.results) if solution.results else None
    return _Section("Output against the ideal", text, figure=figure)


def _making_of(solution: Solution) -> list[_Section]:
    used = int(solution.layout.used.sum())
    facts = (
        f'Made on {solution.date} for board "{solution.info.board_id}" from calibration '
        f"{solution.calibration_id}: {used:,} neurons, {solution.program.describe_size()}."
    )
    if solution.expected_nrmse is not None:
        facts += f" Expected NRMSE, from the calibration: about {solution.expected_nrmse:.2g}."
    sections = [_Section("Origin and size", facts, figure=connections_figure(solution))]
    if solution.notes:
        sections.append(_Section("Notes", rows=[(note,) for note in solution.notes]))
    if solution.rounds:
        text = "Each round's error is measured on fresh trials, so it scatters."
        header = ("round", "corrects", "error before", "after", "kept")
        sections.append(
            _Section("Refinement", text, header, [r.summary() for r in solution.rounds])
        )
    return sections

"""Choosing the time constant of each value, and simplifying synapses that a chip cannot tell apart.

Each value obeys tau dx/dt + x = (tau s + 1) H(s) times what flows in through H. Where H is that
lowpass the factor is 1. Any other H between ensembles takes further states, and neurons for them.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from calib.base.arrays import Array
from calib.base.sparse import used_rows
from calib.nengo_io.graph import Flow, Graph, on_columns
from calib.nengo_io.origins import names_of
from calib.systems.host_filters import Chain, Stage

# Nengo's default, which stands in where ensembles are joined without a lowpass.
ADDED_LOWPASS = Stage.lowpass(0.005)
# Lowpasses up to this lag count as fast. Those into one ensemble are replaced by their mean if one
# is too fast for a further state to follow, or if the model would need more than so many of those.
_FAST_LAG = 0.0201
_TOO_FAST = 0.004
_MAX_FURTHER_STATES = 8


class StateSynapses(NamedTuple):
    """The flow from features into values as the chip realises it.

    Attributes
    ----------
    taus : (values,) in seconds; NaN where only the host feeds a value, so that any will do
    """

    flow: Flow
    taus: Array
    notes: list[str]


def choose_synapses(graph: Graph) -> StateSynapses:
    """Return the synapses to realise."""
    exact = on_columns(graph.value_flow, slice(graph.n_features))
    chosen = _simplified(graph, exact, merge_all=False)
    further = sum(
        min(len(set(matrix[rows].indices)), len(rows))
        for chain, matrix in chosen.flow.items()
        if len(rows := [r for r in used_rows(matrix) if chain != (Stage.lowpass(chosen.taus[r]),)])
    )
    return chosen if further <= _MAX_FURTHER_STATES else _simplified(graph, exact, merge_all=True)


def slowed(synapses: StateSynapses, fastest: float) -> StateSynapses:
    """Return the synapses with each lowpass of a shorter lag than `fastest` replaced by that."""
    flow: Flow = {}
    for chain, matrix in synapses.flow.items():
        target = (Stage.lowpass(fastest),) if _lag(chain) < fastest else chain
        flow[target] = flow[target] + matrix if target in flow else matrix
    note = (
        f"synapses between ensembles that are faster than {1e3 * fastest:.3g} ms are realised as "
        "that, since this chip's receptors are too slow for them. The model will lag."
    )
    return StateSynapses(flow, np.maximum(synapses.taus, fastest), [*synapses.notes, note])


def _lag(chain: Chain) -> float:
    """Return the mean delay of lowpasses with unit gain; infinite for any other filter."""
    if any(stage.numerator != (1.0,) or stage.denominator[0] != 1 for stage in chain):
        return np.inf
    return sum(stage.delay + sum(stage.denominator[1:2]) for stage in chain)


def _has_no_lowpass(chain: Chain) -> bool:
    return all(
        stage.numerator == stage.denominator == (1.0,) and not stage.delay for stage in chain
    )


def _simplified(graph: Graph, exact: Flow, merge_all: bool) -> StateSynapses:
    groups = [*graph.rows.items()]
    groups += [
        (g.ensembles[0], np.array([row])) for row, g in enumerate(graph.gates, graph.n_dimensions)
    ]
    weights = {chain: abs(matrix).sum(1) for chain, matrix in exact.items()}
    moved: dict[tuple[Chain, Chain], list[int]] = defaultdict(list)
    without_lowpass, merged = [], []
    for unit, rows in groups:
        present = {chain: total for chain, w in weights.items() if (total := w[rows].sum())}
        fast = {c: w for c, w in present.items() if _lag(c) <= _FAST_LAG and not _has_no_lowpass(c)}
        targets = {chain: chain for chain in present}
        taus = [tau for chain in fast for tau in time_constants(chain)]
        differ = len(fast) > 1 or len(taus) > 1
        if differ and (merge_all or min(taus, default=0) < _TOO_FAST):
            mean = np.average([_lag(chain) for chain in fast], weights=list(fast.values()))
            targets |= dict.fromkeys(fast, (Stage.lowpass(float(f"{mean:.2g}")),))
            merged.append(unit.origin)
        for chain in filter(_has_no_lowpass, present):
            targets[chain] = min((targets[c] for c in fast), key=_lag, default=(ADDED_LOWPASS,))
            without_lowpass.append((unit.origin, _lag(targets[chain])))
        for chain, target in targets.items():
            moved[chain, target] += rows.tolist()

    flow: Flow = {}
    for (chain, target), own in moved.items():
        part = (
            sparse.diags_array(np.isin(np.arange(graph.n_values), own).astype(float)) @ exact[chain]
        )
        flow[target] = sparse.csr_array(flow[target] + part if target in flow else part)
        flow[target].eliminate_zeros()
    notes = []
    if without_lowpass:
        notes.append(
            "a connection reaches "
            f"{names_of(origin for origin, _ in without_lowpass)} with no lowpass, "
            f"which spikes cannot; one of {1e3 * without_lowpass[0][1]:.3g} ms was added."
        )
    if merged:
        notes.append(
            f"the synapses of up to {1e3 * _FAST_LAG:.0f} ms into "
            f"{names_of(merged)} are realised as "
            "one lowpass of their mean lag."
        )
    return StateSynapses(flow, _choose_taus(graph, flow), notes)


def _choose_taus(graph: Graph, flow: Flow) -> Array:
    """A recurrent synapse is the most sensitive, so it is the one to need no further state."""
    owner_of_feature = np.zeros(graph.n_features, int)
    owner_of_value = np.full(graph.n_values, -1)
    number = {unit: i for i, unit in enumerate(graph.ensembles)}
    for unit, rows in graph.rows.items():
        owner_of_value[rows] = number[unit]
    for tap in graph.taps:
        owner_of_feature[tap.columns] = number[tap.ensemble]
    of_any, of_recurrent = np.zeros((2, graph.n_values))
    is_fed = np.zeros(graph.n_values, bool)
    for chain, matrix in flow.items():
        tau = max(time_constants(chain), default=0)
        entries = matrix.tocoo()
        recurrent = entries.row[owner_of_value[entries.row] == owner_of_feature[entries.col]]
        is_fed[entries.row] = True
        of_any[entries.row] = np.maximum(of_any[entries.row], tau)
        of_recurrent[recurrent] = np.maximum(of_recurrent[recurrent], tau)
    otherwise = np.where(of_any > 0, of_any, ADDED_LOWPASS.denominator[1])
    return np.where(is_fed, np.where(of_recurrent > 0, of_recurrent, otherwise), np.nan)


def time_constants(chain: Chain) -> list[float]:
    """Return the time constants of the real, stable poles in a series of synapses."""
    roots = [root for stage in chain for root in polynomial.polyroots(stage.denominator)]
    return [
        float(f"{-1 / root.real:.7g}")
        for root in roots
        if root.real < 0 and abs(root.imag) < -1e-6 * root.real
    ]

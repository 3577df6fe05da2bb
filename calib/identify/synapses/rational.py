"""Fitting exp(-delay s) / polynomial to the frequency responses of many neurons at once.

The polynomial is in the backward difference (1 - 1/z) / dt. That is exact for digital synapses and
for a sampled analog pole, and within (w dt)^2 / 8 for further analog poles. The fit weighs output
error by its measured variance, so readout noise does not bias it.
"""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array, put, take
from calib.base.least_squares import Quadratic, covariances, falls_less_than, minimise
from calib.model.measurements import Spectrum
from calib.model.synapses import MAX_ORDER
from calib.theory import series
from calib.theory.synapse import backward_difference, stepped_response

# No readout is trusted beyond this share of the response; it keeps noiseless data well posed.
NOISE_FLOOR = 5e-4
# The fall in chi-squared that a further pole must bring: by chance, under 1 in 5,000.
_NEW_POLE_EVIDENCE = 14.0
_MAX_STEPS = 40


@dataclass(frozen=True, eq=False)
class RationalFit:
    """Fits in SI units. Parameters are the polynomial's five coefficients, then the delay.

    Attributes
    ----------
    parameters : (n, 6)
    covariance : (n, 6, 6)
    cost : (n,) chi-squared
    """

    order: Array
    parameters: Array
    covariance: Array
    cost: Array

    def response(self, frequencies: Array, dt: float) -> Array:
        """Return (n, lines), the fitted frequency responses."""
        return stepped_response(self.parameters[:, :-1], self.parameters[:, -1], frequencies, dt)


class _Problem:
    """The data, in a unit of time that keeps the parameters near 1."""

    def __init__(self, spectrum: Spectrum, dt: float) -> None:
        omega = 2 * np.pi * spectrum.frequencies
        self.time_unit = 1 / np.exp(np.log(omega).mean())
        self.omega = omega * self.time_unit
        difference = backward_difference(spectrum.frequencies, dt) * self.time_unit
        self.basis = difference ** np.arange(MAX_ORDER + 1)[:, None]
        self.response = spectrum.response.astype(complex)
        self.weight = 2 / floored_variance(spectrum)

    def model(self, parameters: Array) -> tuple[Array, Array]:
        """Return the response, and the same without its delay; each is (rows, lines)."""
        inverse = 1 / (parameters[:, :-1] @ self.basis[: parameters.shape[1] - 1])
        return inverse * np.exp(-1j * parameters[:, -1:] * self.omega), inverse

    def cost(self, parameters: Array, rows: Array) -> Array:
        error = self.response[rows] - self.model(parameters)[0]
        return np.nan_to_num((self.weight[rows] * _power(error)).sum(1), nan=np.inf)

    def linearise(self, parameters: Array, rows: Array) -> Quadratic:
        """Each column of the Jacobian is a per-neuron factor times a shared one."""
        k = parameters.shape[1] - 1
        basis = self.basis[:k]
        s = 1j * self.omega
        model, inverse = self.model(parameters)
        energy = self.weight[rows] * _power(model)
        error = self.response[rows] - model
        weighted_residual = self.weight[rows] * model * error.conj()
        matrix = np.empty((len(rows), k + 1, k + 1))
        pairs = (basis[:, None] * basis.conj()).real.reshape(k * k, -1)
        matrix[:, :k, :k] = ((energy * _power(inverse)) @ pairs.T).reshape(-1, k, k)
        matrix[:, k, :k] = matrix[:, :k, k] = ((energy * inverse) @ (basis * -s).T).real
        matrix[:, k, k] = energy @ self.omega**2
        gradient = -np.column_stack(
            [(weighted_residual * inverse) @ basis.T, weighted_residual @ s]
        ).real
        cost = (self.weight[rows] * _power(error)).sum(1)
        return Quadratic(cost, np.nan_to_num(gradient), np.nan_to_num(matrix))

    def fit(self, start: Array, rows: Array) -> tuple[Array, RationalFit]:
        """Return the parameters of some neurons, and their fit in SI units."""
        found = minimise(
            lambda x, some: self.linearise(x, rows[some]),
            start,
            _MAX_STEPS,
            falls_less_than(0.01, 1e-4),
        )
        count, cost = start.shape[1], found.near.cost
        # What the model leaves unexplained counts as noise too.
        excess = np.maximum(cost / (2 * len(self.omega) - count), 1)
        to_si = np.zeros((count, MAX_ORDER + 2))
        to_si[np.arange(count - 1), np.arange(count - 1)] = self.time_unit ** np.arange(count - 1)
        to_si[-1, -1] = self.time_unit
        covariance = to_si.T @ covariances(found.near) @ to_si * excess[:, None, None]
        order = np.full(len(rows), count - 2)
        return found.parameters, RationalFit(order, found.parameters @ to_si, covariance, cost)


def floored_variance(spectrum: Spectrum) -> Array:
    """Return the variance of each line, never below the floor."""
    power = _power(spectrum.response.astype(complex))
    return spectrum.variance + NOISE_FLOOR**2 * (power + 1e-4 * power.max(1, keepdims=True)) + 1e-40


def fit_rational(spectrum: Spectrum, dt: float, max_order: int = MAX_ORDER) -> RationalFit:
    """Fit each neuron, adding poles for as long as they are stable and significant."""
    problem = _Problem(spectrum, dt)
    n, lines = spectrum.response.shape
    rows = np.arange(n)
    with np.errstate(all="ignore"):  # Dead neurons give infinite coefficients; they are flagged.
        parameters, best = problem.fit(_first_order_start(problem), rows)
        cost = best.cost
        for order in range(2, min(max_order, lines - 2) + 1):
            dof = 2 * lines - order - 2
            # A fit that is already as good as the noise allows leaves a new pole nothing to gain.
            improvable = cost > _NEW_POLE_EVIDENCE + dof - 2 * np.sqrt(2 * dof)
            rows, parameters, before = rows[improvable], parameters[improvable], cost[improvable]
            if not len(rows):
                break
            parameters, fit = problem.fit(_with_new_pole(problem, parameters, rows), rows)
            cost = fit.cost
            better = before - cost > _NEW_POLE_EVIDENCE * np.maximum(cost / dof, 1)
            poles = series.to_time_constants(np.nan_to_num(parameters[:, :-1] / parameters[:, :1]))
            well_damped = (poles.real > 0.1 * np.abs(poles)).all(1)
            keep = better & well_damped
            best = put(best, n, rows[keep], take(fit, keep))
            rows, parameters, cost = rows[keep], parameters[keep], cost[keep]
    return best


def _power(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _first_order_start(problem: _Problem) -> Array:
    """Search grids: the pole by magnitude, which no delay changes, then the delay by phase."""
    omega = problem.omega
    response = problem.response
    size = np.abs(response)
    # Capping each line's signal-to-noise ratio keeps the highest lines from ruling the search.
    weight = np.minimum(problem.weight, 400 / (size**2 + 1e-40) / (1 + omega**2))
    lags = np.geomspace(0.1 / omega[-1], 10 / omega[0], 48)
    shapes = np.abs(1 / (1 + lags[:, None] * problem.basis[1]))
    overlap = (weight * size) @ shapes.T
    energy = weight @ shapes.T**2
    pick = np.argmax(overlap**2 / energy, 1)
    gain = np.take_along_axis(overlap / energy, pick[:, None], 1)[:, 0]
    delays = np.append(0, np.geomspace(0.1 / omega[-1], 1.5 / omega[0], 160))
    without_pole = weight * response / (1 + lags[pick, None] * problem.basis[1]).conj()
    match = (without_pole @ np.exp(1j * omega[:, None] * delays)).real
    best = np.argmax(np.abs(match), 1)
    sign = np.where(np.take_along_axis(match, best[:, None], 1)[:, 0] < 0, -1, 1)
    gain = sign * (gain + 1e-12)
    return np.column_stack([1 / gain, lags[pick] / gain, delays[best]])


def _with_new_pole(problem: _Problem, parameters: Array, rows: Array) -> Array:
    """Return the best of several starts, each with one more pole and the same total lag."""
    order = parameters.shape[1] - 1
    polynomial, delay = parameters[:, :-1], parameters[:, -1]
    lag = polynomial[:, 1] / polynomial[:, 0]
    fastest = np.full(len(rows), 1 / problem.omega[-1])
    starts = []
    # The new pole lies at the top of the band, replaces the delay, or splits off the old poles.
    for new, shrink in ((fastest, 0.0), (np.abs(delay) * 0.8, 0.0), (np.abs(lag) * 0.3, 0.2)):
        shrunk = polynomial * (1 - shrink) ** np.arange(order)
        grown = series.multiply(shrunk, np.column_stack([np.ones_like(new), new]), order)
        starts.append(np.column_stack([grown, delay - new + shrink * lag]))
    pick = np.argmin([problem.cost(start, rows) for start in starts], 0)
    return np.array(starts)[pick, np.arange(len(rows))]

"""What each connection from an ensemble really computes.

With Nengo's default tuning, that is the connection's function within the radius, and what
saturating neurons make of it beyond. Where the tuning shapes it, it is what those neurons decode.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import nengo
import numpy as np

from calib.base.arrays import Array
from calib.base.errors import error_summary
from calib.nengo_io.ideal_ensemble import LENGTHS, IdealEnsemble, is_default, key_of, tuning_key
from calib.nengo_io.links import Link
from calib.nengo_io.origins import refusal

# Tuning shapes a function if it misses it by this much more than the default tuning does.
_SHAPED_FACTOR = 1.5
_SHAPED_MARGIN = 0.03
# In radii: the points at which a function of one dimension is kept. None is at 0 or at the edge,
# where functions tend to be undefined, and which Nengo never asks for.
_INSIDE = 0.99999 * np.linspace(-1, 1, 256)
_OUTSIDE = np.geomspace(1.02, 30, 48)
GRID = np.concatenate([-_OUTSIDE[::-1], _INSIDE, _OUTSIDE])

Function = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Decode:
    """Maps an ensemble's values, (points, dimensions), to (points, `size`).

    Attributes
    ----------
    is_identity : within the radius, it returns the values themselves
    is_shaped : the ensemble's tuning makes it differ from the connection's function
    table : (GRID, size), if it is a function of one dimension: its values at GRID times the radius
    saturation : if it is the identity in several dimensions: the decoded lengths at LENGTHS
    """

    function: Function
    size: int
    is_identity: bool = False
    is_shaped: bool = False
    table: Array | None = None
    saturation: Array | None = None


class Decodings:
    """Finds each link's `Decode`. Like ensembles with like connections share one."""

    def __init__(self) -> None:
        self._ensembles: dict[tuple, IdealEnsemble] = {}
        self._decodes: dict[tuple, Decode] = {}

    def ideal(self, ensemble: Any) -> IdealEnsemble:
        """Return the many draws of a Nengo ensemble's neurons."""
        key = tuning_key(ensemble)
        if key not in self._ensembles:
            self._ensembles[key] = IdealEnsemble(ensemble)
        return self._ensembles[key]

    def of(self, link: Link, overdriven: bool = False) -> Decode:
        """Return what `link` takes from its ensemble: without a function, all dimensions.

        An `overdriven` ensemble works near its radius, where its neurons already fall short of the
        function. So it is given what they decode, throughout.
        """
        unit = link.pre
        tuning = (unit.size_in,) if unit.is_exact else (tuning_key(unit.origin), unit.origin.radius)
        own_points = getattr(link.origin, "eval_points", None) if _is_connection(link) else None
        key = (
            tuning,
            overdriven,
            None if link.function is None else (_identity_of(link.function), tuple(link.picked)),
            None if own_points is None else (key_of(own_points), link.origin.scale_eval_points),
        )
        if key not in self._decodes:
            self._decodes[key] = self._find(link, own_points, overdriven)
        return self._decodes[key]

    def _find(self, link: Link, own_points: Any, overdriven: bool) -> Decode:
        unit = link.pre
        is_identity = link.function is None
        size = unit.size_in if is_identity else link.matrix.shape[1]
        if unit.is_exact:
            if isinstance(link.function, np.ndarray):
                raise refusal(
                    link.origin, "its function is given as points, but no neurons decode it"
                )
            return Decode(_stated_function(link), size, is_identity)

        ensemble = unit.origin
        radius = ensemble.radius
        ideal = self.ideal(ensemble)
        stated = _stated_function(link)
        points = ideal.points if own_points is None else ideal.sample(own_points)
        if own_points is not None and not link.origin.scale_eval_points:
            points = points / radius

        def by_neurons() -> Function:
            given = isinstance(link.function, np.ndarray)
            targets = link.function if given else _require_finite(link, stated, radius * points)
            decoders = ideal.decoders(points, targets, getattr(link.origin, "solver", None))
            return lambda values: ideal.rates(values / radius) @ decoders

        # A function is never asked for more than its own evaluation points.
        is_bounded = own_points is not None or not (
            is_identity or is_default(ensemble, "eval_points")
        )
        is_shaped = is_bounded or (
            not is_default(ensemble) and self._differs(ensemble, stated, by_neurons())
        )
        if is_shaped or overdriven:
            decode = Decode(by_neurons(), size, is_identity and not is_shaped, is_shaped)
            if unit.size_in > 1:
                return decode
            table = decode.function(radius * GRID[:, None])
            return replace(decode, function=partial(_look_up, table, radius), table=table)
        if unit.size_in == 1:
            table = _saturating_table(link, stated, ideal)
            return Decode(partial(_look_up, table, radius), size, is_identity, table=table)
        if is_identity:
            function = partial(_shortened, ideal.saturation, radius)
            return Decode(function, size, is_identity, saturation=ideal.saturation)
        return Decode(partial(_continued, stated, by_neurons(), radius), size)

    def _differs(self, ensemble: Any, stated: Function, decoded: Function) -> bool:
        """Return whether the tuning misses a function clearly more than default tuning would."""
        usual = self.ideal(
            nengo.Ensemble(
                max(ensemble.n_neurons, 20),
                ensemble.dimensions,
                add_to_container=False,
                **_DEFAULT_TUNING,
            )
        )
        values = ensemble.radius * usual.points
        with np.errstate(all="ignore"):
            wanted = stated(values)
        if not np.isfinite(wanted).all():
            return True
        by_default = usual.rates(usual.points) @ usual.decoders(usual.points, wanted)
        return (
            _miss(decoded(values), wanted)
            > _SHAPED_FACTOR * _miss(by_default, wanted) + _SHAPED_MARGIN
        )


_DEFAULT_TUNING = {
    "encoders": nengo.dists.ScatteredHypersphere(surface=True),
    "intercepts": nengo.dists.Uniform(-1.0, 0.9),
    "eval_points": nengo.dists.ScatteredHypersphere(),
    "max_rates": nengo.dists.Uniform(200, 400),
    "neuron_type": nengo.LIF(),
    "gain": None,
    "bias": None,
}


def _is_connection(link: Link) -> bool:
    return isinstance(link.origin, nengo.Connection)


def _identity_of(function: Any) -> Any:
    """A method is another object each time it is looked up, but an equal one."""
    return function if inspect.ismethod(function) else id(function)


def _miss(decoded: Array, wanted: Array) -> float:
    """Return the relative error, but for the common shrinkage that regularisation brings."""
    gain = np.clip((decoded * wanted).sum() / ((decoded**2).sum() + 1e-300), 1, 1.5)
    return float(np.linalg.norm(gain * decoded - wanted) / (np.linalg.norm(wanted) + 1e-300))


def _stated_function(link: Link) -> Function:
    """Return the connection's own function, on rows of values."""
    if link.function is None or isinstance(link.function, np.ndarray):
        return lambda values: values

    def on_rows(values: Array) -> Array:
        try:
            rows = [link.function(row) for row in values[:, link.picked]]
            return np.array(rows, float).reshape(len(values), -1)
        except ValueError:  # Some rows are scalars and others are not; or the function raised it.
            return _row_by_row(link, values)
        except (Exception, SystemExit) as error:
            raise refusal(link.origin, f"its function failed ({error_summary(error)})") from error

    points = np.full((8, link.pre.size_in), 0.37) * getattr(link.pre.origin, "radius", 1)
    if getattr(link.origin, "eval_points", None) is None:
        _require_repeatable(
            link, on_rows, points * np.linspace(0.1, 1, 8)[:, None] / np.sqrt(points.shape[1])
        )
    return on_rows


def _row_by_row(link: Link, values: Array) -> Array:
    try:
        return np.array([np.ravel(link.function(row)) for row in values[:, link.picked]], float)
    except (Exception, SystemExit) as error:
        raise refusal(link.origin, f"its function failed ({error_summary(error)})") from error


def _require_repeatable(link: Link, function: Function, values: Array) -> None:
    with np.errstate(all="ignore"):
        if not np.array_equal(function(values), function(values), equal_nan=True):
            raise refusal(
                link.origin,
                "its function is not repeatable: it gives other values for the same input. "
                "Put noise in as an input node",
            )


def _require_finite(link: Link, function: Function, values: Array) -> Array:
    """Return the function's values, if it has them."""
    _require_repeatable(link, function, values[:8])
    with np.errstate(all="ignore"):
        results = function(values)
    if not np.isfinite(results).all():
        where = np.array2string(values[np.argmin(np.isfinite(results).all(1))], precision=3)
        raise refusal(
            link.origin,
            f"its function is not finite at {where}; bound it with the connection's eval_points",
        )
    return results


def _look_up(table: Array, radius: float, values: Array) -> Array:
    return np.hstack([np.interp(values / radius, GRID, column) for column in table.T])


def _saturating_table(link: Link, stated: Function, ideal: IdealEnsemble) -> Array:
    """Return a function on GRID that goes on beyond the radius as the neurons do."""
    radius = link.pre.origin.radius
    inside = _require_finite(link, stated, radius * _INSIDE[:, None])
    decoded = ideal.rates(GRID[:, None]) @ ideal.decoders(_INSIDE[:, None], inside)
    below, within, above = np.split(decoded, [len(_OUTSIDE), -len(_OUTSIDE)])
    return np.vstack([below - within[0] + inside[0], inside, above - within[-1] + inside[-1]])


def _shortened(curve: Array, radius: float, values: Array) -> Array:
    """Return values of several dimensions, shortened beyond the radius as neurons saturate."""
    lengths = np.maximum(np.linalg.norm(values, axis=1, keepdims=True) / radius, 1)
    return values * (np.interp(lengths, LENGTHS, curve) / lengths)


def _continued(stated: Function, decoded: Function, radius: float, values: Array) -> Array:
    """Return a function of several dimensions that goes on beyond the radius as the neurons do."""
    lengths = np.sqrt((values * values).sum(1)) / (_INSIDE[-1] * radius)
    outside = lengths > 1
    if not outside.any():
        return stated(values)
    within = values / np.maximum(lengths, 1)[:, None]
    results = stated(within)
    beyond, at_edge = np.split(decoded(np.vstack([values[outside], within[outside]])), 2)
    results[outside] += beyond - at_edge
    return results

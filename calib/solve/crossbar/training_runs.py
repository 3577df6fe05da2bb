"""The ideal runs along which a crossbar's weights are fitted, and every source's rate on them."""

from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from calib.base.arrays import Array
from calib.base.threads import map_in_threads
from calib.model.chip import ChipModel
from calib.solve.crossbar.line_plan import LinePlan
from calib.solve.crossbar.placement import Placement
from calib.solve.ideal_runs import training_runs
from calib.solve.sampling import sample_points
from calib.systems.base import System
from calib.systems.expansion import Expansion
from calib.theory.filters import lowpass_each

# Every so many steps is a sample.
_SAMPLE_EVERY = 3
# The currents are corrected this many times for what the neurons then decode.
_CORRECTIONS = 2
_MAX_MISS = 0.1
# Adaptation leads, and can cancel the synapses' lag, which makes a loop hypersensitive. So on such
# a chip the lines withhold a forcing of this much in a lag, at between so many radians a lag.
# Weights that are fitted to miss it by just that much give the loop its lag back.
_WITHHELD = 0.15
_WITHHELD_RADIANS = (0.1, 0.8)
# Every second run, all currents are disturbed alike by this much, at up to so many radians a lag.
# Weights that are fitted to ignore that cannot run away in modes that represent nothing.
_DISTURBANCE = 0.07
_DISTURBED_RADIANS = 1.5


class TrainingRuns:
    """Short runs from x = 0, with arrays of (steps, runs, ...).

    Attributes
    ----------
    values : the ideal values
    wanted : what the currents must encode for the neurons to decode `values`, given their lead
    is_sample : (steps, runs)
    """

    def __init__(
        self,
        system: System,
        expansion: Expansion,
        placement: Placement,
        plan: LinePlan,
        lag: float,
        model: ChipModel,
        reach: float,
    ) -> None:
        runs = training_runs(system, lag, reach)
        self._expansion = expansion
        self._placement = placement
        self._plan = plan
        self._model = model
        self.dt = runs.dt
        self.values = runs.values
        shape = self.values.shape
        own = expansion.derivatives(self.values.reshape(-1, shape[2]))[:, 1].reshape(shape)
        pushed = np.gradient(self.values, self.dt, axis=0) - own
        pushed[0] = 0
        times = self.dt * np.arange(shape[0])[:, None, None]
        withheld = np.zeros(shape)
        if placement.tuning.adaptation is not None:
            radians = np.random.default_rng(1).uniform(*_WITHHELD_RADIANS, (3, 1, *shape[1:]))
            withheld = _WITHHELD / lag * np.sin(radians * times / lag).sum(0) / np.sqrt(1.5)
        channels = (pushed - withheld) @ np.linalg.pinv(plan.to_values).T
        self.channels = channels + plan.lead * np.gradient(channels, self.dt, axis=0)
        self.channels[0] = 0
        self.is_sample = runs.in_range(expansion.subspaces, reach)
        self.is_sample[np.arange(shape[0]) % _SAMPLE_EVERY > 0] = False

        rng = np.random.default_rng(0)
        omegas = rng.uniform(0, _DISTURBED_RADIANS / lag, (3, 1, shape[1], 2))
        self._disturbances = _DISTURBANCE * np.sin(omegas * times).sum(0) / np.sqrt(1.5)
        self._disturbances[:, ::2] = 0
        self.wanted = self._decodable()
        # A forcing that no line carries is left out of what the weights are asked for.
        self.targets = self.wanted - lag * self.filtered(pushed - channels @ plan.to_values.T, lag)

    def filtered(self, signals: Array, tau: float) -> Array:
        """Return signals (steps, runs, m) through a lowpass that starts at their first step."""
        moved = np.ascontiguousarray((signals - signals[0]).reshape(len(signals), -1))
        return signals[0] + lowpass_each(moved, np.full(moved.shape[1], tau), self.dt).reshape(
            signals.shape
        )

    def currents(
        self, neurons: Array, run: int | slice = slice(None), wanted: Array | None = None
    ) -> Array:
        """Return (steps, runs, neurons), or that for one run."""
        wanted = self.wanted if wanted is None else wanted
        return (
            self._placement.centres[neurons] + wanted[:, run] @ self._placement.encoders[neurons].T
        )

    def _unadapted(self, signals: Array) -> Array:
        """Return what typical neurons must be given, for their adaptation to leave `signals`."""
        share, tau = self._placement.typical_adaptation
        return (
            (1 - share) * signals + share * self.filtered(signals, tau) if share else signals.copy()
        )

    def _decodable(self) -> Array:
        placement = self._placement
        used = np.flatnonzero(placement.layout.used)
        is_shown = np.ones(self.values.shape[2], bool)
        for group in np.flatnonzero(placement.is_gated):
            is_shown[list(placement.layout.groups[group])] = False
        wanted = self._unadapted(self.values)

        def correct(run: int) -> None:
            for _ in range(_CORRECTIONS):
                rates = placement.rates_along(self.currents(used, run, wanted), self.dt, used)
                missed = self.values[:, run] - rates @ placement.value_decoders[:, used].T
                missed = gaussian_filter1d(missed.clip(-_MAX_MISS, _MAX_MISS), 1.0, axis=0)
                wanted[:, run] += is_shown * self._unadapted(missed[:, None])[:, 0]

        map_in_threads(correct, range(wanted.shape[1]))
        return wanted

    def source_rates(self, sources: Array, run: int) -> Array:
        """Return (steps, sources) in Hz as synapses get them. The last sources are lines."""
        n = len(self._placement.centres)
        neurons, lines = sources[sources < n], sources[sources >= n] - n
        # One disturbance moves all neurons alike, and one those of high threshold against the rest.
        swings = self._placement.layout.scale
        used = self._placement.layout.used
        by_threshold = (swings[neurons] - swings[used].mean()) / (swings[used].std() + 1e-9)
        disturbed = self._disturbances[:, run] @ np.array([np.ones(len(neurons)), by_threshold])
        rates = self._placement.rates_along(
            self.currents(neurons, run) + disturbed, self.dt, neurons
        )
        rates -= self._model.loop_delay * np.gradient(rates, self.dt, axis=0)
        rates *= self._model.loop_gain
        plan = self._plan.lines
        signed = np.pad(self.channels[:, run], ((0, 0), (0, 1)))[:, plan.channels[lines]]
        return np.hstack(
            [rates, plan.rates[lines] * (1 + plan.signs[lines] * signed)], dtype=np.float32
        )

    @cached_property
    def reads(self) -> list[Array]:
        """For each population, the populations whose neurons it needs as sources."""
        groups = [list(group) for group in self._placement.layout.groups]
        dimensions = self.values.shape[2]
        encoders = self._placement.layout.encoders
        encoded = [encoders[self._placement.members(i)].any(0) for i in range(len(groups))]
        points = 0.7 * sample_points(tuple(range(dimensions)), self._expansion.subspaces, 24)
        before = self._expansion.derivatives(points)[:, 1]
        matters = np.eye(len(groups), dtype=bool)
        for source, group in enumerate(groups):
            moved = points.copy()
            moved[:, group] = np.roll(points[:, group], 1, 0)
            changed = (
                np.abs(self._expansion.derivatives(moved)[:, 1] - before).max(0) > 1e-9 / self.dt
            )
            changed[group] = True
            matters[:, source] |= [changed[own].any() for own in encoded]
        return [np.flatnonzero(row) for row in matters]

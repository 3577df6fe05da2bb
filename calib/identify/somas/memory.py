"""Finding how long a chip's neurons remember their activity, as adaptation makes them."""

from collections.abc import Callable

from calib.model.dynamics import FIRST_MEMORY_TAUS, MemoryTaus

# The search moves by this factor, at most so many times, while the error falls to this share.
_FACTOR = 2.0
_MAX_MOVES = 3
_CLEAR_GAIN = 0.97


def best_memory_taus(error_with: Callable[[MemoryTaus], float]) -> MemoryTaus:
    """Return the time constants, in time units, that give a fit the least error."""
    best, least = FIRST_MEMORY_TAUS, error_with(FIRST_MEMORY_TAUS)
    for factor in (_FACTOR, 1 / _FACTOR):
        for _ in range(_MAX_MOVES):
            tried = (factor * best[0], factor * best[1])
            if not (error := error_with(tried)) < _CLEAR_GAIN * least:
                break
            best, least = tried, error
        if best != FIRST_MEMORY_TAUS:
            break
    return best

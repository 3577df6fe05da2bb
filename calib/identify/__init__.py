"""From recordings to coefficients, errors, statuses and tuning curves. No device."""

"""From a calibration and a system to weights, for either kind of chip. No device."""

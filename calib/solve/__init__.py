"""From a calibration and a system to factorized weights. No device."""

"""Long statistical studies, such as the calibration."""

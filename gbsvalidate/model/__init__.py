"""The calibrated machine: calibration, hypotheses, detectors, predictions and samplers."""

"""Gaussian states, the calibrated model, hypotheses, predictions and samplers."""

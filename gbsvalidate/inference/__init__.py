"""Measured against predicted: agreement, verdict, fit and findings."""

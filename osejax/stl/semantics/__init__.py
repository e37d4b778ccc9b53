"""Scoring formulas on traces: exactly, smoothly, and by their distance from violation."""

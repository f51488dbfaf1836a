"""Estimators: numbers from a trace, with error bars."""

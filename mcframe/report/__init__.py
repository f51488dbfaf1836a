"""Summaries and diagnoses of a trace."""

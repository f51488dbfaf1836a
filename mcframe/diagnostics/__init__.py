"""Diagnostics, which also serve as stopping rules."""

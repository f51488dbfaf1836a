"""Checks of what users pass in: arguments, pandas labels, sizes, and optional libraries."""

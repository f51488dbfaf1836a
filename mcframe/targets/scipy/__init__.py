"""SciPy's distributions as distributions here."""

"""The numerical methods behind exact draws of one variable."""

"""Networks, their tables, and their evidence."""

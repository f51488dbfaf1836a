"""Spaces, the abstract classes, and the data that passes between them."""

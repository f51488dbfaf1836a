"""Tuning the Student-t mixture about which `CrankNicolson` proposes, and its moves."""

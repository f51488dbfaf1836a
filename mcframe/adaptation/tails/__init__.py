"""Checking each scale parameter for mass that every chain has missed."""

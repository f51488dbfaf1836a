"""Tuning in burn-in: a file for each rule, and the stages that apply the rules in turn."""

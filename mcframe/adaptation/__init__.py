"""The rules by which burn-in tunes a kernel, one for each thing that is tuned."""

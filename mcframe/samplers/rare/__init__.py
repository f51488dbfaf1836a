"""The parts of `RareEventSampler`."""

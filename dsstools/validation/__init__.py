"""Proof against OpenDSS, by perturbing it and observing."""

"""Exact, labelled sensitivities of OpenDSS feeders."""

"""Linear models for optimisers."""

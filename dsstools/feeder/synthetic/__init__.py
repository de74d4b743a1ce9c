"""Seeded, unbalanced MV/LV feeders of any size."""

"""A feeder: where it comes from, and what was found in it."""

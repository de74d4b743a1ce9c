"""The data files beside a script, which we read ourselves and give to the engine clean."""

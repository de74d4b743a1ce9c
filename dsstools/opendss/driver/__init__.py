"""The one way to change a circuit in OpenDSS, solve it and read it."""

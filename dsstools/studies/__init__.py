"""Studies built on feeders and their sensitivities."""

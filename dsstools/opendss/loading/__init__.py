"""Run a script in the engine, repair what it leaves open, and solve."""

"""The child processes that hold the engine."""

"""Copy what the engine holds into plain arrays."""

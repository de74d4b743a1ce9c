"""The formulations of the papers, dense as published, to compare the engine with."""

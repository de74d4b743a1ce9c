"""Turn a snapshot of the engine into the model, and prove that it was understood."""

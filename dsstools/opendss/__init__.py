"""The only importer of the OpenDSS engine: run a script, extract the model, perturb, re-solve."""

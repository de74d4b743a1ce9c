"""The network and its devices as arrays, with the current balance F and its Jacobian J."""

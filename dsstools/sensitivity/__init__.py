"""Derivatives of any output with respect to any input, as C·J⁻¹·B + D."""

"""The current-injection load flow, on the same F and J as the sensitivities."""

"""Pictures of a feeder's sensitivities. Each function returns a Matplotlib figure.

A notebook shows it, and `figure.savefig("name.png")` saves it. No window is opened.
"""

from dsstools.report.tangent import tangent

__all__ = ["tangent"]

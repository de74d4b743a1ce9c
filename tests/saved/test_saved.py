"""Results saved by earlier releases still open whole. The folders here are never written again."""

import json
from pathlib import Path

import pytest

import dsstools
from dsstools import saved

V1 = Path(__file__).parent / "v1"

# For each kind of result, one of its numbers and what that was when it was saved.
NUMBERS = {
    "validation": (lambda r: r.table["columns"].sum(), 6),
    "powerflow": (lambda r: r.nodes.vm_pu["611.3"], 0.960843107),
    "hosting": (lambda r: r.table.capacity_kw["634"], 844.694553),
    "prediction": (lambda r: r.table.after["vm", "611.3"], 0.964191151),
    "control": (lambda r: r.nodes.select_dtypes(float).sum().sum(), 81.706499),

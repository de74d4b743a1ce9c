"""The RegControls' settings."""

from dsstools.model.algebra import GROUND, Indices
from dsstools.model.elements import Elements, Taps
from dsstools.model.regulators import Regulators
from dsstools.opendss.snapshot import Snapshot


def build_regulators(
    snapshot: Snapshot, elements: Elements, taps: Taps, moved: Indices
) -> Regulators:
    """`moved` is each RegControl's tap, or `GROUND` if its transformer is out of the circuit."""
    controls = snapshot.tables["regcontrol"]
    return Regulators(controls.names[moved != GROUND], moved[moved != GROUND])

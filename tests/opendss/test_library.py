"""Only `from_opendss` loads the engine's library in the user's process."""

import subprocess
import sys
from pathlib import Path

PROGRAM = """
import sys, warnings, dsstools
warnings.simplefilter("ignore")
for name in set(dsstools.__all__) - {"from_opendss"}:
    getattr(dsstools, name)
assert dsstools.validate(dsstools.load("tests/cases/clean"), of="vm", wrt="p")
print(*{"dss", "dss_python_backend", "opendssdirect"} & set(sys.modules))
"""


def test_importing_every_study_and_running_the_engine_leave_it_in_the_child():
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", PROGRAM], cwd=root, capture_output=True, text=True)
    assert (run.returncode, run.stdout.strip()) == (0, ""), run.stderr

import subprocess
import sys


def test_every_public_name_loads_in_a_new_python():
    """`plot` goes first, since the other names' imports could load it by the way."""
    program = "import dsstools; dsstools.plot.heatmap; from dsstools import *"
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")

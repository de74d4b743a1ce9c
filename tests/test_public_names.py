import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import dsstools


def test_every_public_name_loads_in_a_new_python():
    """`plot` goes first, since the other names' imports could load it by the way."""
    program = "import dsstools; dsstools.plot.heatmap; from dsstools import *"
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")


def test_no_two_classes_share_a_name():
    files = Path(dsstools.__file__).parent.rglob("*.py")
    source = "\n".join(file.read_text(encoding="utf-8") for file in files)
    counts = Counter(re.findall(r"^ *class (\w+)[(:]", source, re.MULTILINE))
    assert counts["Feeder"] == 1
    assert [name for name, count in counts.items() if count > 1] == []

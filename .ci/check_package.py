"""Install the package as users do, from a wheel and from git, and run it away from the checkout."""

import os
import stat
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
COMMANDS = [
    "--version",
    "sens ieee13 --out small",
    "sens synthetic:3000 --of vm --wrt p --format npz --out large",  # large enough for the kernel
    "validate ieee13 ieee123-c --sample 3",
    "report ieee13 --out report.html",
]


def run(*command: object, folder: Path) -> None:
    """Run a command with its home and its caches in a folder."""
    homes = {"XDG_CACHE_HOME": str(folder / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"} | homes
    subprocess.run([str(word) for word in command], cwd=folder, env=environment, check=True)


def try_installed(scripts: Path, package: Path, folder: Path) -> None:
    """Run the commands with the package's folder read-only."""
    files = {path: path.stat().st_mode for path in (package, *package.rglob("*"))}
    if package / "py.typed" not in files:
        sys.exit("py.typed is not installed")
    for path, mode in files.items():
        path.chmod(mode & ~(stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH))
    # Root writes anywhere, unless it gives up the capability to.
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    unprivileged = ["setpriv", "--bounding-set=-dac_override"] if is_root else []
    try:
        for command in COMMANDS:
            run(*unprivileged, scripts / "dsstools", *command.split(), folder=folder)
    finally:
        for path, mode in files.items():
            path.chmod(mode)
    if written := set(package.rglob("*")) - set(files):
        sys.exit(f"the package's folder was written to: {written}")


def main() -> None:
    """Check both ways of installing, in one fresh environment."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        run(sys.executable, "-m", "build", "--outdir", folder, ROOT, folder=folder)
        venv.create(folder / "env", with_pip=True)
        scripts = folder / "env" / ("Scripts" if os.name == "nt" else "bin")
        pip = [scripts / "python", "-m", "pip", "-q"]
        for source in (next(folder.glob("*.whl")), f"git+{ROOT.as_uri()}"):
            run(*pip, "install", source, folder=folder)
            try_installed(scripts, next(folder.glob("env/**/site-packages/dsstools")), folder)
            run(*pip, "uninstall", "-y", "dss-sensitivity", folder=folder)


if __name__ == "__main__":
    main()

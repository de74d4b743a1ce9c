"""manifest.json, which says what a result is and which files belong to it."""

import json
import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain, repeat
from os import PathLike, fspath
from os.path import isfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsstools.errors import InputError, WarningText
from dsstools.io.inputs import MADE_FROM, MANIFEST, note_input
from dsstools.version import __version__

FORMAT_VERSION = 1


def write_manifest(folder: Path, manifest: Mapping[str, Any]) -> None:
    """Write a manifest as strict JSON, stamped with the versions."""
    versions = {"dsstools": __version__, **manifest.get("versions", {})}
    stamped = {"format_version": FORMAT_VERSION, **manifest, "versions": versions}
    stamped["format_version"] = FORMAT_VERSION
    stamped.pop(MADE_FROM, None)  # Its paths mean nothing on another machine.
    if codes := [getattr(text, "code", "") for text in manifest.get("warnings", ())]:
        stamped["warning_codes"] = codes
    text = json.dumps(plain(stamped), indent=2, allow_nan=False)
    (folder / MANIFEST).write_text(text + "\n", encoding="utf-8")


def plain(value: Any) -> Any:
    """The value in JSON's own types, with null for a number that is not finite."""
    if isinstance(value, pd.DataFrame):
        value = value.reset_index().to_dict("records")
    elif isinstance(value, np.ndarray | np.generic | pd.Series | pd.Index):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return fspath(value) if isinstance(value, PathLike) else value


def read_manifest(path: str | PathLike[str]) -> dict[str, Any]:
    """The manifest of the result in a folder."""
    folder = Path(path)
    if not folder.is_dir():
        fault = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {fault}. Name the folder that a result was saved to.")
    if not (folder / MANIFEST).exists():
        raise InputError(f"{folder} holds no result: it has no {MANIFEST}.")
    with reading(folder / MANIFEST):
        manifest = _parse(folder)
    if manifest["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{folder} was saved by dsstools {manifest['versions']['dsstools']} in format "
            f"{manifest['format_version']}, and this release reads formats up to {FORMAT_VERSION}."
            "\nUpgrade dsstools to open it."
        )
    if "warnings" in manifest:  # The first release saved no codes.
        codes = chain(manifest.pop("warning_codes", ()), repeat(""))
        manifest["warnings"] = list(map(WarningText, codes, manifest["warnings"]))
    return manifest


def _parse(folder: Path) -> dict[str, Any]:
    manifest = json.loads((folder / MANIFEST).read_bytes())
    match manifest:
        case {"format_version": int(), "versions": {"dsstools": str()}, "files": list()}:
            return manifest
    raise ValueError("it is not a manifest that dsstools wrote")


def holds_only_a_result(name: str) -> bool:
    """Whether a name is that of a result's folder. One that has scripts too is a feeder's."""
    is_result = isfile(Path(name) / MANIFEST)  # noqa: PTH113 (never raises)
    return is_result and not any(path.suffix.lower() == ".dss" for path in Path(name).iterdir())


def listed_files(folder: Path) -> set[str]:
    """The files of the result in a folder, with its manifest. None if it holds no result."""
    try:
        names = _parse(folder)["files"]
    except (OSError, ValueError):
        return set()
    return {MANIFEST, *filter(is_plain_name, names)}


def is_plain_name(name: object) -> bool:
    """Whether this names a file directly inside a folder, on every system."""
    return isinstance(name, str) and bool(name.strip(". ")) and not set(name) & set("/\\:\0")


def member(folder: Path, name: str) -> Path:
    """The path of a file that a manifest names, in order to read it."""
    if not is_plain_name(name):
        raise ValueError(f"{name!r} is not a file of this folder")
    return note_input(folder / name)


def fingerprint(labels: Iterable[str]) -> int:
    """A checksum of labels. It catches a spreadsheet that has saved `671.10` as `671.1`."""
    return zlib.crc32("\n".join(labels).encode())


def require_fingerprint(labels: Iterable[str], saved: int) -> None:
    """Raise, for `reading` to report, unless these are the labels that were saved."""
    if fingerprint(labels) != saved:
        raise ValueError("its labels have been changed or reordered, perhaps by a spreadsheet")


@contextmanager
def reading(file: Path) -> Iterator[None]:
    """Turn a failure to read a file into an `InputError` that names it."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"{file} is missing. Restore it, or save the result again.") from None
    except PermissionError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None
    # Five parsers run under this guard, and each has errors of its own for damaged bytes.
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise InputError(
            f"{file} is damaged or cut short: {cause}.\n"
            "Restore it exactly as dsstools wrote it, or save the result again."
        ) from error

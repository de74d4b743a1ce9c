"""Open a folder of saved sensitivities, with the feeder that they came from."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dsstools import io
from dsstools.errors import InputError
from dsstools.feeder.catalog import UnavailableError, locate
from dsstools.feeder.feeder import Feeder
from dsstools.feeder.loading import load
from dsstools.io.manifest import holds_only_a_result
from dsstools.sensitivity.result import Sensitivities


def load_with_saved(
    name: str, feeder: str | None, loading: Mapping[str, Any]
) -> tuple[Feeder, Sensitivities | None]:
    """The feeder of that name. Or if it names saved sensitivities, their feeder and them.

    They are loaded with the options that they were made with, unless `loading` has others.
    """
    if feeder is None and not holds_only_a_result(name):
        return load(name, **loading), None
    if (kind := io.read_manifest(name).get("kind")) != Sensitivities.KIND:
        raise InputError(f"{name} holds a result of the kind {kind!r}, and not sensitivities")
    saved = Sensitivities.read(name)
    before = saved.manifest["operating_point"]
    options = {
        **loading,
        "commands": loading["commands"] or before.get("commands", ()),
        "frequency": loading["frequency"] or before.get("given_frequency_hz"),
        "hold_unsupported": loading["hold_unsupported"] or before["hold_unsupported"],
    }
    return load(feeder or _find(saved.manifest["feeder"], Path(name)), **options), saved


def _find(feeder: str, folder: Path) -> str:
    """A relative path may have started here, or in a folder above the result."""
    try:
        locate(feeder)
    except UnavailableError:
        raise
    except InputError:
        for parent in folder.absolute().parents:
            if os.path.exists(parent / feeder):  # noqa: PTH110 (never raises)
                return str(parent / feeder)
        raise InputError(
            f"{folder} was made from the feeder {feeder}, which is not found: name it with --feeder"
        ) from None
    return feeder

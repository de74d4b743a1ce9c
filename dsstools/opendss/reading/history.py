"""What an InvControl or ExpControl remembers of earlier time steps.

None of it has a getter, so it is read from the control's memory. The offsets follow the
declarations in the engine's InvControl.pas, ExpControl.pas and RollAvgWindow.pas.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsstools.errors import InputError
from dsstools.opendss.library import ffi, lib

History = Mapping[str, float]
"""One unit's part of it. The names are those of `_inv_fields` and `_exp_fields`."""

_RECORD_BYTES = 688
# Offsets count from the end of the object. Two properties of each class, by number, prove them.
_LANDMARKS = {"invcontrol": {14: -288, 33: -120}, "expcontrol": {11: -112, 3: -16}}
_UNITS = {"invcontrol": -320, "expcontrol": -232}


class _Field(NamedTuple):
    value: NDArray  # a view of it
    samples: NDArray | None = None  # or of a rolling window's sum, with one of what it sums

    def read(self) -> float:
        return float(self.value[0]) / (1 if self.samples is None else max(len(self.samples), 1))

    def write(self, value: float) -> None:
        if self.samples is not None:
            self.samples[:] = value
            value *= len(self.samples)
        self.value[0] = value


_Fields = dict[str, _Field]


def read_history(control: int) -> dict[str, History]:
    """The history of each unit that the control at this address acts on, by `class.name`."""
    return {
        unit: {name: field.read() for name, field in fields.items()}
        for unit, fields in _units(control)
    }


def write_history(control: int, history: Mapping[str, History]) -> None:
    """Give a control this history. Each rolling window must have had just one sample."""
    for unit, fields in _units(control):
        for name, field in fields.items() if unit in history else ():
            field.write(history[unit][name])


def address_of(item: Any) -> int:
    """Where one of the engine's objects is in memory."""
    return int(ffi.cast("intptr_t", item))


def set_exp_tolerances(control: int, voltage_pu: float, vars_pu: float) -> None:
    """An ExpControl has no properties for these, and would stop at 1e-4."""
    _view(_end_of(control)[1] - 104, count=2)[:] = voltage_pu, vars_pu


def _end_of(start: int) -> tuple[str, int]:
    """A control's class, and where it ends, once its layout is proved."""
    control = ffi.cast("void*", start)
    kind = _label(control).partition(".")[0]
    end = start + _whole(_whole(start))  # It points to its class, which starts with its size.
    for number, offset in _LANDMARKS[kind].items():
        if _view(end + offset).item() != lib.Obj_GetFloat64(control, number):
            raise InputError(f"cannot read {_label(control)}: this engine's version is not known")
    return kind, end


def _units(control: int) -> Iterator[tuple[str, _Fields]]:
    kind, end = _end_of(control)
    units = _whole(end + _UNITS[kind])
    last = _whole(units - 8) if units else 0  # An array's last index lies before it.
    for k in range(1, last + 1):
        if unit := _whole(units + 8 * k):
            fields = (_inv_fields if kind == "invcontrol" else _exp_fields)(end, k)
            yield _label(ffi.cast("void*", unit)), fields


def _inv_fields(end: int, k: int) -> _Fields:
    record = _whole(end - 104) + k * _RECORD_BYTES
    voltages = _whole(record + 360)
    plain = {
        "asked_vars": _view(record + 224),  # in pu, as volt-var last asked them
        "changes_curve": _view(record + 408, np.uint8),  # hysteresis holds the vars meanwhile
        "curve": _view(record + 412, np.int32),  # 1, or 2 for the one that hysteresis shifts
        "prior_watts": _view(record + 432),  # in pu, after the filter or rate limit
        "prior_vars": _view(record + 440),
        "voltage_1": _view(voltages + 8),  # at the last two steps, which hysteresis compares
        "voltage_2": _view(voltages + 16),
        "latest": _view(end - 296, np.int32),  # which of them is the later
    }
    averages = {"average_v": _window(record + 368), "drc_average_v": _window(record + 384)}
    return {name: _Field(view) for name, view in plain.items()} | averages


def _exp_fields(end: int, k: int) -> _Fields:
    arrays = {"vreg": -176, "prior_kvar": -160}
    return {name: _Field(_view(_whole(end + at) + 8 * k)) for name, at in arrays.items()}


def _window(pointer: int) -> _Field:
    window = _whole(pointer)
    queue = _whole(_whole(window + 16) + 8)
    count = _whole(queue + 16)
    samples = _view(_whole(queue + 8), count=count) if count else np.zeros(0)
    return _Field(_view(window + 32), samples)


def _label(item: Any) -> str:
    raw = ffi.string(lib.Obj_GetClassName(item)) + b"." + ffi.string(lib.Obj_GetName(item))
    return str(raw.decode(errors="replace").lower())


def _view(address: int, dtype: type = np.float64, count: int = 1) -> NDArray:
    size = count * np.dtype(dtype).itemsize
    return np.frombuffer(ffi.buffer(ffi.cast("char*", address), size), dtype)


def _whole(address: int) -> int:
    return int(ffi.cast("int64_t*", address)[0])

"""Set up the engine in the child process, and give each session an empty one."""

import sys
from typing import Any

_AFTER = 1  # The engine signals an event before its work and after it.


def import_engine() -> None:
    """Load the engine, and forbid it to open windows, change folder or run programs."""
    sys.modules["pandas"] = None  # type: ignore[assignment]  # opendssdirect would import it.
    import opendssdirect

    del sys.modules["pandas"]
    basic = opendssdirect.Basic
    for switch in (basic.AllowEditor, basic.AllowChangeDir, basic.AllowForms, basic.AllowDOScmd):
        switch(False)


def new_context() -> Any:
    """An empty engine with the default options, which takes the place of the one before it.

    `opendssdirect.NewContext` binds every function of the library to the new context, which takes
    as long as loading a small feeder. So the new one becomes the library's default (prime)
    context, on which its functions work as they are.
    """
    from dss import CffiApiUtil
    from dss_python_backend import ffi, lib
    from dss_python_backend.enums import AltDSSEvent
    from dss_python_backend.events import get_manager_for_ctx
    from opendssdirect.OpenDSSDirect import OpenDSSDirect

    def drop_error(_context: Any, _event: Any, step: int, _pointer: Any) -> None:
        if step == _AFTER:
            lib.Error_Get_Number()  # Reading it clears it.

    lib.ctx_Set_Prime(lib.ctx_New())
    interface = CffiApiUtil(ffi, lib)
    interface.unregister_callbacks()  # They work only with bound functions.
    # As in any opendssdirect context, an error in listing the buses does not stop the script.
    # A bus such as `pole.south` gives one, and `find_mistakes` explains it better.
    get_manager_for_ctx(interface.ctx).register_func(AltDSSEvent.ReprocessBuses, drop_error)
    return OpenDSSDirect(interface)

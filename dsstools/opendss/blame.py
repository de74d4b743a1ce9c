"""Find the definition that makes the engine crash, which it does only when it comes to solve."""

import re
import time
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace

from dsstools.script import Script

_MOST_SECONDS = 30
_DEFINITION = re.compile(r'(?i)(?:new|edit|batchedit|select) +(?:object=)?"?([^\s",]+)')
_KEPT = ("set ", "solve", "calcvoltagebases")


def blame(script: Script, reached: int, crashes: Callable[[Script], bool]) -> str | None:
    """The place and name of the first definition with which the script crashes, if one is found.

    `reached` counts the commands up to the crash. The search runs shorter and shorter scripts.
    """
    commands = script.commands[:reached]
    starts = [k for k, (text, _, _) in enumerate(commands) if _DEFINITION.match(text)]
    deadline = time.monotonic() + min(_MOST_SECONDS, script.limits.seconds)

    def crashes_before(start: int) -> bool:
        if (seconds := deadline - time.monotonic()) <= 0:
            raise TimeoutError
        rest = (command for command in commands[start:] if command[0].startswith(_KEPT))
        limits = replace(script.limits, seconds=seconds)
        return crashes(replace(script, commands=(*commands[:start], *rest), limits=limits, held=()))

    try:
        first = bisect_left([*starts, reached], True, key=crashes_before)
    except TimeoutError:
        return None
    if not 0 < first <= len(starts) or time.monotonic() > deadline:
        return None
    text, source, line = commands[starts[first - 1]]
    return f"{source}, line {line}: {_DEFINITION.findall(text)[0].lower()}"

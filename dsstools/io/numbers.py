"""Read numbers as people and spreadsheets spell them."""

import math
import re
from collections.abc import Iterable

MISSING = {"", "-", "--", "na", "n/a", "#n/a", "nan", "none", "null"}
EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

_SPELLINGS = str.maketrans("−–\uff0d\uff0e", "---.", " '’\u00a0\u2009\u202f")
_ACCOUNTING = re.compile(r"\([\d.,]+\)|[\d.,]+-")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")


def plainly(text: str) -> str:
    """A number without spaces, and with a leading minus where accountants write (1) or 1-."""
    text = text.translate(_SPELLINGS).lower()
    return "-" + text.strip("()-") if _ACCOUNTING.fullmatch(text) else text


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these numbers prove. 1,234 proves none."""
    proved = set()
    for text in texts:
        marks = re.findall("[.,]", text)
        if marks and marks.count(marks[-1]) == 1 and not EITHER_MARK.fullmatch(text):
            proved.add(marks[-1])
    return proved


def number(text: str, marks: set[str]) -> float:
    """Read a plain text, given the decimal marks that its neighbours prove. NaN if it is missing.

    The words of a `ValueError` say what is wrong with it.
    """
    if text in MISSING:
        return math.nan
    either = EITHER_MARK.fullmatch(text)
    if either and len(marks) > 1:
        raise ValueError("is ambiguous, as the file has both decimal points and decimal commas")
    if (grouped := _THOUSANDS.fullmatch(text)) and (not either or marks - {grouped[1]}):
        text = text.replace(grouped[1], "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError("is not a number") from None

"""The unit of time, where a title, a comment or a row above the header states it."""

import re
from collections.abc import Iterable, Sequence

from osejax.signals.files.cells import is_number
from osejax.signals.files.headings import is_time_unit, seconds_in, split_time_unit

_OPENING = re.compile(r"^[\s\"]*(?:#+|%(?![,;|\t])|//)? *")
_LABEL = re.compile(r"\"?(?:units?|einheit(?:en)?)\"?\s*(?:[:=] *[,;|\t]?|[,;|\t ]) *", re.I)
_FILLERS = r"(?:[\s\"_:=,;|(\[/]+|\b(?:in|is|are|given|measured|units?|values|stamps|column)\b)"


def time_units(
    lines: Sequence[str],
    notes: Iterable[int],
    header: int,
    delimiter: str,
    headings: Sequence[str],
    time: int,
) -> list[tuple[int, str]]:
    """The units of time in the lines `notes` around the `header`, each with its line from 1."""
    filled = [index for index in notes if lines[index].strip(' \t\n,;|"#-=')]
    above = max((index for index in filled if index < header), default=header)
    sentence = _sentence(split_time_unit(headings[time])[0])
    found = []
    for index in filled:
        line = _OPENING.sub("", lines[index]).rstrip()
        if label := _LABEL.match(line):
            line = line[label.end() :]
        if stated := [unit for link, unit in sentence.findall(line) if _is_unit(link, unit)]:
            found.append((index + 1, stated[0]))
            continue
        cells, width = _cells(line, delimiter), len(headings)
        if label and time and len(cells) < width:  # it stands in the table's first column
            cells.insert(0, "")
        is_placed = label or index >= above or sum(map(bool, cells)) == width > 1
        if is_placed and _is_row_of_units(cells, width, time, bool(label)):
            found.append((index + 1, cells[time]))
    return found


def _sentence(name: str) -> re.Pattern[str]:
    """Matches `time in ms` and `Time unit: ms`, but not `sample time in ms` or `time (ms): 10`."""
    subject = rf"(?:time(?:stamp)?s?|t|zeit|{re.escape(name)})"
    start = r"(?:^|[,;:.|\t]\s*|\b(?:all|the|with|of|and)\s+)"
    number = r"[\s\"):=,;|\]]*[-+.\d]"
    return re.compile(rf"{start}{subject}({_FILLERS}++)(\w+)\b(?!{number})", re.IGNORECASE)


def _is_unit(link: str, word: str) -> bool:
    """In a mere list, such as `t, h, v`, a letter is a name."""
    return is_time_unit(word) or bool(seconds_in(word) and link.strip(' \t",;|_'))


def _cells(line: str, delimiter: str) -> list[str]:
    # A comment need not use the table's separator.
    separator = next((each for each in (delimiter.strip(" "), ",") if each and each in line), None)
    return [cell.strip(' "') for cell in line.split(separator)]


def _is_row_of_units(cells: list[str], width: int, time: int, is_labelled: bool) -> bool:
    if time >= len(cells) or any(cells[width:]) or any(is_number(c) and c != "1" for c in cells):
        return False
    unit = cells[time]
    if is_labelled:  # a multiple such as 10ms counts too, and is then refused
        return bool(seconds_in(unit.lstrip("0123456789 ")))
    # Unlike "Day,Monday", a row of units has a symbol for the time.
    return is_time_unit(unit) or (unit in ("s", "min", "h", "d") and len(cells) >= width)

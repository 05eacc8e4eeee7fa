"""Maxar's text files: `key = value;` lines, between BEGIN_GROUP and END_GROUP."""

import re

from coreg_dask.io.tables.text import fold, read_text

_ENTRY = re.compile(r'(\w+)[ \t\xa0]*=[ \t\xa0]*"?([^";\n]*)')


def read_groups(path: str) -> dict[str, dict[str, str]]:
    """Return each group's entries in order, with names and keys in lower case. Ungrouped ones are under ""."""
    groups: dict[str, dict[str, str]] = {"": {}}
    current = groups[""]
    for written, value in _ENTRY.findall(read_text(path)):
        if (key := fold(written)) == "begin_group":
            current = groups.setdefault(fold(value), {})
        elif key == "end_group":
            current = groups[""]
        else:
            current[key] = value.strip()
    return groups

"""How glibc treats freed arrays. On other systems, nothing here has any effect."""

import ctypes
from contextlib import suppress

_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_THRESHOLD = -3
# The largest array that glibc will keep, and about what one tile's arrays add up to.
_KEPT_ARRAY_BYTES = 32 * 2**20
_KEPT_BYTES = 128 * 2**20
_HEAP_BYTES = 64 * 2**20  # of which a thread has several. With less padding, each is given up as soon as it is empty.


def keep_freed_memory() -> None:
    """Make glibc keep freed arrays, or each tile faults in every page again, which takes longer than most filters.

    It cannot be undone, so it is only for a process that is ours.
    """
    with suppress(AttributeError, OSError, TypeError):
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, _KEPT_ARRAY_BYTES)
        library.mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
        library.mallopt(_M_TOP_PAD, _HEAP_BYTES)


def give_back_freed_memory() -> None:
    """Return freed memory to the system, or the next pass's arrays, of other sizes, would come on top of it."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)

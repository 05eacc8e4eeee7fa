"""Scratch files that several steps share, such as a pyramid: made when first needed, and few at a time."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Generic, TypeVar

from coreg_dask.errors import SCENE_FAULTS, CoregError
from coreg_dask.io.storage import store
from coreg_dask.parallel.workspace import Workspace, new_workspace

Value = TypeVar("Value")


class Temporary(Generic[Value]):
    """A value that refers to scratch files. It exists within a `with` block, and travels to the steps started there.

    `make` runs in the client, and calls a step. The value goes on reading the temporary that it `needs`.
    """

    def __init__(
        self, cache: TemporaryCache | None, make: Callable[[Workspace], Value], needs: Temporary | None = None
    ) -> None:
        self.failure: CoregError | None = None
        self._cache = cache
        self._make = make
        self._needs = needs
        self._making = threading.Lock()
        self._made: tuple[Value, str] | None = None  # with its folder

    @classmethod
    def of(cls, value: Any) -> Temporary:
        """Return a temporary that has no files, and so is always there."""
        ready = cls(None, lambda _: value)
        ready._made = value, ""
        return ready

    def __reduce__(self) -> tuple[Any, ...]:
        made = self._made
        return (Temporary.of, (made[0],)) if made else (Temporary, (None, None))

    @property
    def value(self) -> Value:
        assert self._made, "the step does not name this among what it reads"
        return self._made[0]

    def _make_once(self) -> None:
        with self._making, ExitStack() as undo:
            if self.failure:
                raise self.failure
            if self._made:
                return
            workspace = new_workspace()
            undo.callback(store.remove, workspace.scratch)
            try:
                if self._needs:
                    undo.enter_context(self._needs)
                self._made = self._make(workspace), workspace.scratch
            except SCENE_FAULTS as error:
                self.failure = type(error)(*error.args)
                raise
            undo.pop_all()

    def __enter__(self) -> Value:
        if self._cache:
            self._cache.take(self)
            try:
                self._make_once()
            except BaseException:
                self._cache.put_back(self)
                raise
        return self.value

    def __exit__(self, *_: object) -> None:
        if self._cache:
            self._cache.put_back(self)

    def delete(self) -> None:
        if self._made:
            folder = self._made[1]
            self._made = None
            store.remove(folder)
            if self._needs:
                self._needs.__exit__()


class TemporaryCache:
    """Keeps the temporaries that were used last, up to `most_idle`. So the scratch does not grow with the scenes."""

    def __init__(self, most_idle: int) -> None:
        self._most_idle = most_idle
        self._users: Counter[Temporary] = Counter()
        self._idle: list[Temporary] = []
        self._lock = threading.Lock()

    def take(self, temporary: Temporary) -> None:
        with self._lock:
            self._users[temporary] += 1
            if temporary in self._idle:
                self._idle.remove(temporary)

    def put_back(self, temporary: Temporary) -> None:
        with self._lock:
            self._users[temporary] -= 1
            if not self._users[temporary] and not temporary.failure:
                self._idle.append(temporary)
        self.trim(self._most_idle)

    def trim(self, most_idle: int = 0) -> None:
        with self._lock:
            while len(self._idle) > most_idle:
                self._idle.pop(0).delete()

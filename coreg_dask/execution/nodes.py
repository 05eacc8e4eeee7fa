"""The parts of a job's graph. Building them computes nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from coreg_dask.execution.plans import Work
from coreg_dask.execution.results import Key, Results


@dataclass(frozen=True, eq=False)
class Node:
    """One task: `await function(workspace, *arguments)`, with each node among the arguments replaced by its value.

    With a `key`, the value is of the type `kind` and is stored. Without, it goes to the client, so it must be small.
    """

    name: str  # of the step, as users see it
    function: Callable[..., Work[Any]]
    arguments: tuple[Any, ...]
    date: str | None = None  # None if all dates share it
    key: Key | None = None
    kind: type | None = None
    leaves_scratch: bool = False  # its value refers to files in its workspace, which stay while they are needed


@dataclass(frozen=True, eq=False)
class Derived:
    """`function(*arguments)`, so cheap that each task which needs it works it out for itself."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class IfFound:
    """A node's value, or None if it was refused."""

    node: Node


@dataclass(frozen=True)
class Loaded:
    """What travels to a task in place of a stored result."""

    results: Results
    kind: Any
    fingerprint: str

    def load(self) -> Any:
        return self.results.load(self.kind, self.fingerprint)


def needs_of(argument: Any) -> Iterator[Node | IfFound]:
    if isinstance(argument, Node | IfFound):
        yield argument
    elif isinstance(argument, Derived):
        yield from needs_of(argument.arguments)
    elif isinstance(argument, tuple):
        for item in argument:
            yield from needs_of(item)


def substituted(argument: Any, value_of: Callable[[Node | IfFound], Any]) -> Any:
    if isinstance(argument, Node | IfFound):
        return value_of(argument)
    if isinstance(argument, Derived):
        return Derived(argument.function, substituted(argument.arguments, value_of))
    if type(argument) is tuple:
        return tuple(substituted(item, value_of) for item in argument)
    return argument


def _repeated(argument: Any, seen: set[Loaded]) -> Iterator[Loaded]:
    if isinstance(argument, Loaded):
        if argument in seen:
            yield argument
        seen.add(argument)
    elif isinstance(argument, Derived):
        yield from _repeated(argument.arguments, seen)
    elif type(argument) is tuple:
        for item in argument:
            yield from _repeated(item, seen)


def _value_of(argument: Any, kept: dict[Loaded, Any]) -> Any:
    if isinstance(argument, Loaded):
        return kept[argument] if argument in kept else argument.load()
    if isinstance(argument, Derived):
        return argument.function(*_value_of(argument.arguments, kept))
    if type(argument) is tuple:
        return tuple(_value_of(item, kept) for item in argument)
    return argument


def evaluated(argument: Any) -> Any:
    """A result that it names several times is loaded once. Any other is let go at once, since there may be many."""
    return _value_of(argument, {result: result.load() for result in dict.fromkeys(_repeated(argument, set()))})

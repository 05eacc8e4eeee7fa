"""The decorator that makes a plain function a stored step."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, ParamSpec, TypeVar, get_type_hints

from coreg_dask.errors import RegistrationError
from coreg_dask.io.storage import store
from coreg_dask.job.block import Block
from coreg_dask.job.results import Basis, Key, Receipt, Results, Stored
from coreg_dask.parallel.passes import CURRENT_STEP
from coreg_dask.parallel.schedulers import require_claim
from coreg_dask.parallel.scheduling import submit
from coreg_dask.parallel.temporaries import Temporary

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_BLOCK: ContextVar[Block] = ContextVar("block")
_FOLDER: ContextVar[str] = ContextVar("folder")


@contextmanager
def storing_for(block: Block) -> Iterator[None]:
    """Within the `with` statement, steps get their keys from this block's ledger."""
    token = _BLOCK.set(block)
    try:
        yield
    finally:
        _BLOCK.reset(token)


def result_folder() -> str:
    """Return where the running step writes any files that belong to its result."""
    return _FOLDER.get()


def _compute(step: Step, results: Results, mark: str, arguments: tuple[Any, ...]) -> Receipt:
    if receipt := results.receipt(mark):  # its worker died before it could say so
        return receipt
    store.remove(results.folder_of(mark))  # what an earlier attempt left
    _FOLDER.set(results.folder_of(mark))
    context = CURRENT_STEP.get()
    try:
        value = step.function(*arguments)
    finally:  # an ended job may have deleted scratch files, and neither a result nor a refusal may rest on that
        require_claim(context.claim if context else None)
    return results.put(mark, value)


@dataclass(eq=False)
class Step(Generic[Arguments, Value]):
    """A function whose result is stored under its fingerprint. The decorator `stored` makes one."""

    function: Callable[Arguments, Value]
    name: str
    known_by: Callable[..., Basis]
    reads: Callable[..., Iterable[Temporary]] | None
    label: str | None

    def __reduce__(self) -> str:
        return self.function.__name__  # a worker imports it, as it does any function

    @cached_property
    def kind(self) -> Any:
        return get_type_hints(self.function)["return"]

    def key(self, *arguments: Any) -> Key:
        """Return the key of the result. Arguments that `known_by` passes over may be left out."""
        subject = arguments[0]
        label = self.label.format(scene=subject) if self.label else subject.label(self.name)
        return _BLOCK.get().key(label, getattr(self.kind, "REVISION", 1), self.known_by(*arguments))

    def find(self, key: Key) -> Stored[Value] | None:
        """Return the result if it is stored, and compute nothing."""
        ledger = _BLOCK.get().ledger
        receipt = ledger.receipt(key)
        if receipt is None or receipt.refusal:
            return None
        return Stored(ledger.results, self.kind, key, receipt, key.fingerprint in ledger.outdated)

    def stored_as(self, key: Key, *arguments: Any) -> Stored[Value]:
        """Call the step, under a key that is not its own."""
        ledger = _BLOCK.get().ledger
        if ledger.receipt(key) is None:
            scene = None if self.label else arguments[0].name
            with ExitStack() as stack:
                for temporary in self.reads(*arguments) if self.reads else ():
                    stack.enter_context(temporary)
                compute = partial(_compute, self, ledger.results, key.fingerprint, arguments)
                try:
                    receipt = submit(self.name, scene, compute)
                except RegistrationError as refusal:  # other faults may be mended, so they are never stored
                    receipt = ledger.results.refuse(key.fingerprint, str(refusal))
            ledger.receipts[key.fingerprint] = receipt
        if found := self.find(key):
            return found
        raise RegistrationError(ledger.receipts[key.fingerprint].refusal)

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Stored[Value]:
        return self.stored_as(self.key(*arguments), *arguments)


def stored(
    name: str,
    known_by: Callable[..., Basis],
    *,
    reads: Callable[..., Iterable[Temporary]] | None = None,
    label: str | None = None,
) -> Callable[[Callable[Arguments, Value]], Step[Arguments, Value]]:
    """Make a function a step: it runs as a Dask task that stores its result, unless that is stored already.

    The call returns a `Stored`. The result is a dataclass. Raise its `REVISION`, by default 1, when it changes.

    Parameters
    ----------
    name
        The step's name in the progress display and in its key.
    known_by
        A function of the step's arguments. It gives all that the result depends on, and so its fingerprint.
    reads
        A function of the same arguments. It gives the scratch files to make, should the step have to run.
    label
        For a result of the whole block. Any other is labelled by its first argument, a scene or a pair.
    """

    def decorate(function: Callable[Arguments, Value]) -> Step[Arguments, Value]:
        step = Step(function, name, known_by, reads, label)
        step.__module__ = function.__module__
        return step

    return decorate

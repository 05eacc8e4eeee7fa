"""Gives the manual the docstrings as `help` shows them, since a command's options are added when it is imported."""

import inspect
from importlib import import_module
from typing import Any

import griffe


class WithOptions(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if func.docstring and any("with_options_described" in str(decorator.value) for decorator in func.decorators):
            func.docstring.value = inspect.getdoc(getattr(import_module(func.module.path), func.name))

"""Numba kernels that work on any installation."""

import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def njit(*, cache: bool = True, **options: Any) -> Callable[[Function], Function]:
    """`numba.njit`, which compiles anew in each process if no folder can hold its cache."""

    def compiled(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=cache, **options)(function))
        except RuntimeError:
            return cast(Function, numba.njit(**options)(function))

    return compiled


def vectorised(module: str) -> Callable[[Function], Function]:
    """Use the function of the same name in `module`, or this plain one if that cannot be built.

    Vector code is written in LLVM's own terms, through parts of Numba that any release may change.
    """

    def choose(plain: Function) -> Function:
        chosen: list[Callable[..., Any]] = []

        def call(*arguments: Any) -> Any:
            if not chosen:
                try:
                    fast = getattr(import_module(module), plain.__name__)
                    fast.compile(tuple(map(numba.typeof, arguments)))
                except Exception as error:  # Numba and LLVM fail in ways that share no base class.
                    reason = f"{type(error).__name__}: {error}".splitlines()[0]
                    message = f"{module} cannot be compiled ({reason}), so slower code is used."
                    warnings.warn(message, RuntimeWarning, stacklevel=2)
                    fast = plain
                chosen.append(fast)
            return chosen[0](*arguments)

        call.__wrapped__ = plain  # type: ignore[attr-defined]
        return cast(Function, call)

    return choose

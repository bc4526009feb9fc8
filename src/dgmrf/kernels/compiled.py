"""How kernels are compiled, and kept on disk for the next run.

A user's first run waits while its kernels compile, so they are written to compile quickly:

- A kernel allocates nothing. Its caller, in plain Python, passes in the result and any scratch space, because
  numba would compile `np.zeros` anew for each dtype and number of axes.
- It has plain loops, and no array expressions or slice assignments.
- Its steps are `inlined`, because a kernel that another calls is compiled twice.
- It gets contiguous, writable arrays in few dtypes, because each combination is compiled on its own.

numba's cache watches only the file that defines a kernel. After changing this file or `simd.py`, or renaming
a NamedTuple that a kernel takes, delete the `__pycache__` folder beside them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, ParamSpec, TypeVar

from numba import extending, njit
from numba.core import event
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.typing import Signature

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# numba's decorator for functions written in LLVM instructions. It is untyped here because such a function is
# defined on the types of its arguments, and then called with their values, which no annotation can say.
intrinsic: Any = extending.intrinsic
# What the definition returns: the signature, and a function that writes the instructions.
Intrinsic = tuple[Signature, Callable[..., object]]

# Everything of fastmath but its promise that no NaN or infinity occurs: a failed solve must stay visible.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}

_kernels: set[object] = set()  # to tell ours from whatever else the process compiles


def kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function a serial kernel that releases the GIL, and is compiled when it is first called.

    It cannot allocate or return an array. The machine code is cached on disk, if some folder is writable.
    """
    # Without numba's runtime (NRT) there is no counting of references to arrays. With it, `sweep` takes four
    # times as long. The rewrites serve array expressions, so here they would only take time to compile.
    return _compile_on_demand(function, _nrt=False, no_rewrites=True)


def inlined(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function a step of a kernel, which numba pastes in wherever it is called.

    A constant argument stays a constant there, and the step is not also compiled on its own.
    """
    return njit(inline="always")(function)


@contextmanager
def on_first_compile(callback: Callable[[], object]) -> Iterator[None]:
    """Call `callback()` once, just before the first kernel that has to be compiled during the block.

    A kernel that is loaded from the cache does not count. The call comes from the thread that needs the
    kernel, while it holds numba's lock, so the callback must not wait for other kernels.
    """
    with event.install_listener("numba:compile", _FirstCompileListener(callback)):
        yield


class _FirstCompileListener(event.Listener):
    """numba compiles under one lock, so these methods never run in two threads at once."""

    def __init__(self, callback: Callable[[], object]) -> None:
        self._callback = callback
        self._called = False

    def on_start(self, compilation: event.Event) -> None:
        if not self._called and compilation.data["dispatcher"] in _kernels:
            self._called = True
            self._callback()

    def on_end(self, compilation: event.Event) -> None:
        pass


class _QuickCache(FunctionCache):
    """numba's cache, which loads a kernel without first importing the whole compiler.

    Those imports take a quarter of a second. A numerical kernel needs only numba's allocator from them, and
    numba still makes them itself if the kernel turns out not to be in the cache.
    """

    @classmethod
    def suits_this_numba(cls) -> bool:
        """Tell whether numba still has the private methods used here. If not, its own cache must do."""
        return hasattr(cls, "_load_overload") and hasattr(cls, "_guard_against_spurious_io_errors")

    def load_overload(self, signature: object, target_context: BaseContext) -> CompileResult | None:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, target_context)


def _compile_on_demand(function: Callable[Arguments, Result], **options: bool) -> Callable[Arguments, Result]:
    # Nothing calls a kernel from C, so the wrapper for that would only take time to compile.
    jit = partial(
        njit, nogil=True, fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True, **options
    )
    try:
        dispatcher = jit(cache=True)(function)
    except RuntimeError:  # numba found nowhere to keep its cache
        dispatcher = jit()(function)
    else:
        if _QuickCache.suits_this_numba():
            dispatcher._cache = _QuickCache(function)  # type: ignore[attr-defined]
    _kernels.add(dispatcher)
    return dispatcher

"""The compiled forms of the driver's loop, which unlike other programs reuse their buffers."""

import contextlib
import functools
import threading
from typing import Any

import jax

from jaxmc.core.compiling import CPU_OPTIONS, KEPT_PROGRAMS
from jaxmc.sampling import chunk


class Program:
    """`chunk.advance` for arguments of one structure. It takes over the buffers of the last."""

    def __init__(self) -> None:
        # JAX's caches hold functions weakly, so a fresh wrapper lets an evicted program be freed.
        def advance(*args: Any) -> Any:
            return chunk.advance(*args)

        options = CPU_OPTIONS if jax.default_backend() == "cpu" else None
        self._jitted = jax.jit(
            advance, donate_argnums=4, keep_unused=True, compiler_options=options
        )
        self._compiling: threading.Thread | None = None
        self.wanted = False

    def compile_ahead(self, *args: Any) -> None:
        """Fill JAX's cache from another thread, which XLA does without the interpreter's lock."""
        lowered, wide = self._jitted.lower(*args), jax.dtypes.canonicalize_dtype(float).itemsize > 4

        def work() -> None:
            # The context is thread-local. An error recurs in the call, where the user sees it.
            with jax.enable_x64(wide), contextlib.suppress(Exception):
                lowered.compile()

        compiling = threading.Thread(target=work, name="jaxmc-compile")
        compiling.start()
        self._compiling, self.wanted = compiling, True

    def __call__(self, *args: Any) -> Any:
        if self._compiling is not None:
            self._compiling.join()
        self.wanted = True
        return self._jitted(*args)


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _program(signature: Any) -> Program:
    return Program()


def program_for(setup: chunk.Setup, chains: chunk.Chains) -> Program:
    leaves, structure = jax.tree.flatten((setup, chains))
    return _program((structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)))

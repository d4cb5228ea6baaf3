"""Import an optional dependency, or say how to get it."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """The imported `module`, which jaxmc's extra called `extra` installs."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise  # it is installed, and something that it needs is not
        raise ModuleNotFoundError(
            f'This needs {package}, which is not installed. Run pip install ".[{extra}]" in a '
            f"clone of jaxmc, or pip install {package}.",
            name=package,
        ) from None

"""Stan programs, which `stanli` compiles and runs behind BridgeStan's interface."""

from jaxmc.interop.stan.target import Target, from_stan

__all__ = ["Target", "from_stan"]

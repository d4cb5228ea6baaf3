"""What the supported releases of JAX keep under different names."""

import jax
import jax.experimental

# It was experimental in JAX 0.7.
enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]

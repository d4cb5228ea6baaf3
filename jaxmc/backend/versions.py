"""What the supported releases of JAX keep under different names."""

import jax
import jax.experimental

enable_x64 = getattr(jax, "enable_x64", None) or vars(jax.experimental)["enable_x64"]  # before 0.8

"""The kind of device that programs are being traced for."""

import jax


def platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def on_cpu() -> bool:
    return platform() == "cpu"

"""What format 1 of a checkpoint called things that have other names now."""

# One component of a saved array's path, such as a field of a kernel's state.
FIELDS: dict[str, str] = {
    "cautious": "shortened",
    "stumbled": "newly_diverged",
    "trails": "sums",
}

# The class of a kernel, and the fields of a kernel.
KERNELS: dict[str, str] = {}
SETTINGS: dict[str, str] = {}

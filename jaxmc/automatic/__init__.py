"""The only code that chooses a kernel for the user."""

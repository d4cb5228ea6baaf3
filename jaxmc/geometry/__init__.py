"""Learn from a density's gradients how its shape follows its scale parameters."""

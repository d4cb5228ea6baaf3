"""How a program is batched and compiled for a device. Nothing here knows of MCMC."""

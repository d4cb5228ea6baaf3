"""The protocol and the machinery under every kernel."""

"""The control laws that make a fleet follow its target."""

"""The driver that compiles to one program. Start at `rounds`."""

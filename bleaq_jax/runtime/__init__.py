"""The host: programs and their cache, driving, devices, checkpoints and Ctrl-C."""

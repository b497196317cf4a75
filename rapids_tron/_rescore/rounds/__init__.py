"""The work of each round of rescoring, on the host and on the device."""

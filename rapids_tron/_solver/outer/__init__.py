"""Methods that solve a series of smooth problems."""

"""The process and the machine that the package runs in."""

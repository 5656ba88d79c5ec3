"""Compiled functions on plain arrays. `jit` says how they are compiled and cached."""

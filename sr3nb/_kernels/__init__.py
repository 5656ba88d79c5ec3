"""Compiled functions on plain arrays. Private."""

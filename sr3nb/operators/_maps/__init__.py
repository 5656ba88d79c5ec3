"""Pickles of operators name this place."""

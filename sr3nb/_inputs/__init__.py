"""Checks of the user's arguments, and adapters for other libraries' containers."""

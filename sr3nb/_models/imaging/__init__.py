"""Restoration of signals, pictures and volumes by total variation."""

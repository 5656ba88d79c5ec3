"""The iterations. Private."""

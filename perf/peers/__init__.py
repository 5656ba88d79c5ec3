"""The packages and methods that sr3nb is compared with, and the search for their settings."""

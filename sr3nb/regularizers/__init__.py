"""The regularizers R. Their public names are exported from `sr3nb`."""

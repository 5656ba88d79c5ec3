"""R as the solver sees it: one family a file, behind `base.Penalty`."""

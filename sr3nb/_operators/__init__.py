"""A and C as the solver sees them: one form of matrix a file, behind `base.Operator`."""

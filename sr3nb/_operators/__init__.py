"""The matrices A and C as the solver sees them. Start with `base.Operator`, the interface."""

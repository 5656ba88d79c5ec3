"""A and C as the solver sees them, whatever form the user gave."""

"""The paper's first-order minimisers, and the method of multipliers."""

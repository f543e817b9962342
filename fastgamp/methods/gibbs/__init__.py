"""The blocked Gibbs sampler. `sampler` runs it, and docs/sampling.md describes it."""

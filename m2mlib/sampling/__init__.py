"""Drawing from the posterior around a fit. Start reading at `sampler.sample`."""

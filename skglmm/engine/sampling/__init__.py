"""Monte Carlo over the random effects: their law given the data, its sampler, its integral."""

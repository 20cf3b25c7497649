"""Monte Carlo EM: the effects' law given the data, its sampler, and its integral."""

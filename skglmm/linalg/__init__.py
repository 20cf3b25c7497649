"""The random-effects design Z, and factorisations of D = Λ'Z'WZΛ + prior precision."""

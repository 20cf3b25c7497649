"""A fitted model in the user's terms: how it is made, what it reports, predicts and stores."""

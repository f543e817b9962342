"""Learning the parameters of the prior and of the channel."""

"""What priors and channels share: parameters, validation and binding to a kernel."""

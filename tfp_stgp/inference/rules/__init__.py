"""The rules that turn a marginal or a cavity into a Gaussian site, and their cubature."""

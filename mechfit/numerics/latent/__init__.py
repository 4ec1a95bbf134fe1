"""Likelihoods with many latent variables, which are eliminated block by block."""

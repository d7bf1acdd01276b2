"""Inference for the stochastic block model."""

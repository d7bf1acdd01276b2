"""Inference for ProfileCC, in NumPy."""

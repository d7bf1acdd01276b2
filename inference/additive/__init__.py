"""Inference for a sum of small co-clusterings."""

"""Inference for overlapping blocks."""

"""Reversible-jump sampling under the Mondrian process."""

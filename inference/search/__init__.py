"""The greedy search for hard labels, and its tree of clusters. It is all NumPy and SciPy."""

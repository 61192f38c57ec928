"""Gaussian fields: covariances, and one interface with dense, neighbour and Markov back ends."""

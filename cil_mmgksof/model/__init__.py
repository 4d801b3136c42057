"""Regularisers, settings, the alternation of images and flow, and the result."""

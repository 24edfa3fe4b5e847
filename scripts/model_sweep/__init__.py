"""Compares each causal language model of transformers, on two ranks, with one process."""

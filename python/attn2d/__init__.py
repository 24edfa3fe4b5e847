"""Predicts and runs long-context attention split across GPUs."""

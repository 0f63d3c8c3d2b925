"""Exporting a saved model, and measuring its latency."""

"""Logits in, answers out: the temperature, the thresholds and the prior. No Lightning."""

"""Byte transports to instruments."""

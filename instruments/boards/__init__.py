"""Drivers of BMS and balancing boards. Their frames are decoded by plain functions."""

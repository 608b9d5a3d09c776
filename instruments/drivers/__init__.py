"""Drivers: roles in, wire commands out."""

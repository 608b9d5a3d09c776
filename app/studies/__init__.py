"""Design studies: plain functions from parameters to figures and curves."""

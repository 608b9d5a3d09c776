"""The journal and the HDF5 log built from it."""

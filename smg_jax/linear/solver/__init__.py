"""`linear.solve`: variance reduction, which goes beyond the paper."""

"""`linear.solve`: two methods, and the certificate that judges both. None of it is the paper's."""

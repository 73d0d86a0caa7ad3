"""`fit`: its options, one step, one epoch, outputs, stopping and results."""

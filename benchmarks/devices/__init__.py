"""Accelerators: times on a card, or counts from the programs that XLA compiles for one."""

"""Runs any compiled epoch: its history, hooks and interrupts. It knows no optimizer or loss."""

"""Many runs at once: configs, members, chunks and their mesh."""

"""How well do the optimizers train, and what does a step cost?"""

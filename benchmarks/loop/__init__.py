"""What does `fit` cost beside a hand-written loop?"""

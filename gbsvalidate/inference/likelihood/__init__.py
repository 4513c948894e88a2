"""How do the samples fare in the tests that rest on probabilities?"""
